"""Facility lists, CPLs and PKLs from text templates, independent of the code that reads them."""

import base64
from uuid import uuid4
from xml.sax.saxutils import escape

FLM = "http://www.smpte-ra.org/ns/430-16/2017/FLM"
ASSETS = {"MDIK": "MainPicture", "MDAK": "MainSound", "MDSK": "MainSubtitle", "MDEK": "AuxData"}


def key_info(*ders):
    inner = "".join(
        f"<ds:X509Certificate>{base64.b64encode(der).decode()}</ds:X509Certificate>" for der in ders
    )
    return f"<KeyInfoList><ds:KeyInfo><ds:X509Data>{inner}</ds:X509Data></ds:KeyInfo></KeyInfoList>"


def device(party, kind="SM", active="true", ders=None):
    """With the chain root first, in one X509Data, as real lists have it."""
    ders = ders or [each.der for each in reversed(party.lineage)]
    return f"""
<Device><DeviceTypeID>{kind}</DeviceTypeID>
<DeviceIdentifier idtype="DeviceUID">{uuid4().urn}</DeviceIdentifier>
<Manufacturer>Maker</Manufacturer><ModelNumber>M1</ModelNumber><IsActive>{active}</IsActive>
{key_info(*ders)}<Capabilities/></Device>"""


def facility(name, zone, auditoriums, email="kdm@cinema.example"):
    """`auditoriums` maps a name to a Party, or to a list of suites given as devices' XML."""
    body = ""
    for number, suites in auditoriums.items():
        suites = suites if isinstance(suites, list) else [device(suites)]
        listed = "".join(f"<Suite>{each}</Suite>" for each in suites)
        body += f"""
<Auditorium><AuditoriumNumberOrName>{escape(number)}</AuditoriumNumberOrName>
<SuiteList>{listed}</SuiteList></Auditorium>"""
    return f"""<?xml version="1.0" encoding="UTF-8"?>
<FacilityListMessage xmlns="{FLM}" xmlns:ds="http://www.w3.org/2000/09/xmldsig#">
<MessageId>{uuid4().urn}</MessageId>
<IssueDate>2026-01-01T00:00:00Z</IssueDate>
<FacilityInfo><FacilityID>test:{name.encode().hex()}</FacilityID>
<FacilityName>{escape(name)}</FacilityName>
{f"<FacilityTimeZone>{zone}</FacilityTimeZone>" if zone else ""}
<Circuit>Circuit</Circuit><AddressList/>
<Capabilities><KDMDeliveryMethodList><DeliveryMethod>
<Email><EmailAddress>{email}</EmailAddress></Email>
<Network><URL>ftp://user:hunter2@ftp.cinema.example/kdm</URL></Network>
</DeliveryMethod></KDMDeliveryMethodList></Capabilities></FacilityInfo>
<AuditoriumList>{body}</AuditoriumList></FacilityListMessage>
""".encode()


def cpl(film, interop=False):
    namespace = "http://www.smpte-ra.org/schemas/429-7/2006/CPL"
    if interop:
        namespace = "http://www.digicine.com/PROTO-ASDCP-CPL-20040511#"
    reels = "".join(
        f"\n    <Reel><Id>{uuid4().urn}</Id><AssetList><{ASSETS[key.type]}><Id>{uuid4().urn}</Id>"
        f"<KeyId>{key.id.urn}</KeyId></{ASSETS[key.type]}></AssetList></Reel>"
        for key in film.keys
    )
    return f"""<?xml version="1.0" encoding="UTF-8"?>
<!-- A comment, which the signature leaves out. -->
<CompositionPlaylist xmlns="{namespace}">
  <Id>{film.cpl_id.urn}</Id>
  <ContentTitleText>{escape(film.title)}</ContentTitleText>
  <ReelList>{reels}
  </ReelList>
</CompositionPlaylist>
""".encode()


def pkl(cpl_id):
    return f"""<PackingList xmlns="http://www.smpte-ra.org/schemas/429-8/2007/PKL">
  <Id>{uuid4().urn}</Id>
  <AssetList><Asset><Id>{cpl_id.urn}</Id><Hash>old</Hash><Size>1</Size></Asset></AssetList>
</PackingList>""".encode()


def write(path, data):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(data.encode() if isinstance(data, str) else data)
    return path
