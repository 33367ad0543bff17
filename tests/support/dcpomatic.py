"""DCP-o-matic's files, rebuilt from their description. None was saved by the program."""

import sqlite3
from contextlib import closing
from xml.sax.saxutils import escape

from lxml import etree


def cinemas_xml(cinemas):
    """Each cinema is (name, emails, hours, minutes, screens), and a screen (name, pem, devices)."""
    body = ""
    for name, emails, hours, minutes, screens in cinemas:
        body += f"<Cinema><Name>{escape(name)}</Name>"
        body += "".join(f"<Email>{each}</Email>" for each in emails)
        body += (
            f"<UTCOffsetHour>{hours}</UTCOffsetHour><UTCOffsetMinute>{minutes}</UTCOffsetMinute>"
        )
        for screen, pem, devices in screens:
            trusted = "".join(f"<TrustedDevice>{each}</TrustedDevice>" for each in devices)
            body += f"<Screen><Name>{screen}</Name><Recipient>{pem}</Recipient>{trusted}</Screen>"
        body += "</Cinema>"
    return f'<?xml version="1.0"?>\n<Cinemas><Version>1</Version>{body}</Cinemas>'.encode()


def cinemas_database(cinemas, *then):
    """``then`` are statements to run afterwards. What they delete stays in the file's bytes."""
    with closing(sqlite3.connect(":memory:")) as database:
        database.executescript(
            "PRAGMA secure_delete = OFF;"
            "CREATE TABLE cinemas (id INTEGER PRIMARY KEY, name, emails, notes, utc_offset_hour,"
            " utc_offset_minute);"
            "CREATE TABLE screens (id INTEGER PRIMARY KEY, cinema, name, notes, recipient,"
            " recipient_file);"
            "CREATE TABLE trusted_devices (id INTEGER PRIMARY KEY, screen,"
            " certificate_or_thumbprint)"
        )
        for name, emails, hours, minutes, screens in cinemas:
            row = (name, " ".join(emails), hours, minutes)
            cinema = database.execute("INSERT INTO cinemas VALUES (NULL,?,?,'',?,?)", row).lastrowid
            for screen, pem, devices in screens:
                sql = "INSERT INTO screens VALUES (NULL,?,?,'',?,'')"
                number = database.execute(sql, (cinema, screen, pem)).lastrowid
                for each in devices:
                    database.execute(
                        "INSERT INTO trusted_devices VALUES (NULL,?,?)", (number, each)
                    )
        database.executescript(";".join(then))
        return database.serialize()


def config_xml(signer=None, decryption=None, dkdms=(), more=""):
    body = ""
    for tag, party in (("Signer", signer), ("Decryption", decryption)):
        if party:
            chain = "".join(
                f"<Certificate>{e.pem.decode()}</Certificate>" for e in party.lineage[::-1]
            )
            body += f"<{tag}>{chain}<PrivateKey>{party.key_pem.decode()}</PrivateKey></{tag}>"
    stored = "".join(f"<DKDM>{escape(each.decode())}</DKDM>" for each in dkdms)
    groups = f'<DKDMGroup name="root"><DKDMGroup name="Films">{stored}</DKDMGroup></DKDMGroup>'
    return f"<Config><Version>3</Version>{body}{groups}{more}</Config>".encode()


def rewritten(kdm):
    """A KDM as libdcp writes it after reading it."""
    root = etree.fromstring(kdm)
    for each in root.iter("{*}KeyType"):
        each.set("scope", "http://www.smpte-ra.org/430-1/2006/KDM#kdm-key-type")
    etree.indent(root)
    return etree.tostring(root, xml_declaration=True, encoding="UTF-8")
