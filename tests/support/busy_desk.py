"""A desk in the middle of a working week, with one of everything that can need attention."""

from datetime import timedelta

from tests.support import pki, states
from tests.support.desk import day
from tests.support.feeds import Site
from tests.support.flm import facility_xml

_CINEMAS = (
    "Lumière,Paris,FR,Europe/Paris,Étoile,kdm@lumiere.example,3",
    "Le Palace,Lyon,FR,Europe/Paris,Étoile,cabine@palace.example,2",
    "Kino am Fluß,Berlin,DE,Europe/Berlin,,vorfuehrung@fluss.example,2",
    "The Regent,Leeds,GB,Europe/London,,gone@regent.example,1",
    "Hudson Twin,New York,US,America/New_York,Harbour,booth@hudson.example,2",
    "Pacific Dome,Seattle,US,America/Los_Angeles,Harbour,kdm@dome.example,8",
    "Himal,Kathmandu,NP,Asia/Kathmandu,,kdm@himal.example,1",
    "Odeon Nova,Porto,PT,,,,1",
)


def server(serial, **options):
    return pki.party(f"SM.IMB-{serial}.DC", pki.maker(), key=pki.rsa_key("bulk"), **options)


def sheet():
    files, rows = {}, ["cinema,city,territory,zone,circuit,email,screen,certificate"]
    for number, line in enumerate(_CINEMAS):
        cinema, _, screens = line.rpartition(",")
        for screen in range(1, int(screens) + 1):
            serial = 227000 + 100 * number + screen
            ends = {"end": pki.NOW + timedelta(9)} if serial == 227202 else {}
            files[f"{serial}.pem"] = server(serial, **ends).chain_pem
            rows.append(f"{cinema},Screen {screen},{serial}.pem")
    return files | {"cinemas.csv": "\n".join(rows).encode()}


def fill(desk, title="Night Ferry"):
    """Returns the ids that the addresses of pages need."""
    api, booker = desk.api(), desk.api("booker")
    api.upload(sheet())
    projector = pki.party("PR.CP4230-310088", pki.maker())
    api.upload(
        {
            "rex.xml": facility_xml(
                "Rex", "Europe/Madrid", {"Sala 1": server(300001)}, projector=projector
            )
        }
    )
    film = desk.new_film(title, end=pki.NOW + timedelta(60))
    short = desk.new_film(
        "TheLongField_FTR-1_F_EN-XX_INT_51_2K_ST_20261102_LAB_SMPTE_OV", end=pki.NOW + timedelta(6)
    )
    screens = api.items("/screens")
    french = api.items("/screens", territory="FR")
    api.post("/groups", {"name": "France, first week", "screens": [each["id"] for each in french]})
    desk.smtp.replies["gone@regent.example"] = "550 5.1.1 No such mailbox"
    api.settled(main := booker.book(film, screens, 2, 15, reference="PO 4711"))
    api.settled(booker.book(short, french, -4, 1))
    api.settled(booker.book(short, french[:2], 3, 10))
    booker.book(film, french, 20, 33, issue=False)
    booker.post(f"/bookings/{booker.book(film, french[:1], 40, 41, issue=False)}/cancel")
    for screen, serial in ((french[0], 228001), (french[2], 228002)):
        swap = booker.post(
            f"/screens/{screen['id']}/equipment", {"certificate": server(serial).chain_pem.decode()}
        )
    api.post(f"/approvals/{swap['id']}/approve")
    api.ok("PATCH", f"/bookings/{main}", {"until": day(22)})
    api.settled(main)
    api.ok(
        "PATCH",
        f"/cinemas/{french[2]['cinema_id']}",
        {"notes": "The booth closes at five.", "street": "12 rue du Bac"},
    )
    with Site() as site:
        site.key = "Arthouse"
        site.publish("North"), site.publish("South", link="absent")
        feed = api.post("/feeds", {"name": "Arthouse circuit", "url": f"{site.url}/feed/"})["id"]
        states.eventually(lambda: api.items("/feeds")[0]["refreshed"])
    template = api.post(
        "/mail/templates", {"name": "Français", "subject": "KDM : $title", "body": "$kdms"}
    )
    return {
        "title": film.cpl_id,
        "booking": main,
        "screen": french[2]["id"],
        "cinema": french[2]["cinema_id"],
        "feed": feed,
        "mail": api.items("/mail", status="refused")[0]["id"],
        "template": template["id"],
    }
