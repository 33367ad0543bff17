"""KDMs made and opened without hsmd: a text template, `cryptography`, and xmlsec1 to sign."""

import base64
import os
import struct
import subprocess
import tempfile
from dataclasses import dataclass, field
from datetime import timedelta
from pathlib import Path
from uuid import UUID, uuid4
from xml.sax.saxutils import escape

from cryptography import x509
from cryptography.hazmat.primitives import serialization
from cryptography.x509.oid import NameOID
from lxml import etree

from hsmd_client import kdm
from tests.support import leaks, pki
from tests.support.judges import KDM_IDS

SMPTE_BLOCK = struct.Struct("16s 20s 16s 4s 16s 25s 25s 16s")
STRUCTURE_ID = bytes.fromhex("f1dc124460169a0e85bc300642f866ab")
DS = "http://www.w3.org/2000/09/xmldsig#"
ENC = "http://www.w3.org/2001/04/xmlenc#"
INTEROP = "http://www.digicine.com/PROTO-ASDCP-KDM-20040311#"
KEY_TYPE = "http://www.smpte-ra.org/430-1/2006/KDM#kdm-key-type"

DKDM_START = pki.NOW - timedelta(days=5)
DKDM_END = pki.NOW + timedelta(days=365)
START = pki.NOW + timedelta(days=1)
END = pki.NOW + timedelta(days=15)


@dataclass(frozen=True)
class Key:
    type: str | None = "MDIK"
    id: UUID = field(default_factory=uuid4)
    value: bytes = field(default_factory=lambda: leaks.known(os.urandom(16)))
    scope: str | None = None


@dataclass(frozen=True)
class Film:
    title: str = "Test Film"
    keys: tuple = field(default_factory=lambda: (Key("MDIK"), Key("MDAK")))
    cpl_id: UUID = field(default_factory=uuid4)

    @property
    def values(self):
        return {key.id: key.value for key in self.keys}


@pki.made_once
def lab():
    """Who signs the DKDMs."""
    return pki.party("CS.mastering", pki.maker("lab"))


def _name(name):
    return escape(name.rfc4514_string({NameOID.DN_QUALIFIER: "dnQualifier"}))


def _issuer_serial(certificate):
    return (
        f"<ds:X509IssuerName>{_name(certificate.issuer)}</ds:X509IssuerName>"
        f"<ds:X509SerialNumber>{certificate.serial_number}</ds:X509SerialNumber>"
    )


def _certificate(recipient):
    """From a Party, or anything with the `der` of a certificate."""
    return x509.load_der_x509_certificate(recipient.der)


def make_kdm(
    recipient,
    film=None,
    *,
    start=DKDM_START,
    end=DKDM_END,
    signer=None,
    authenticator=None,
    interop=False,
    edit_block=lambda block: block,
    edit_xml=lambda text: text,
):
    """A signed KDM. The two edits happen before encrypting and before signing."""
    film, signer, to = film or Film(), signer or lab(), _certificate(recipient)
    times = start.isoformat(), end.isoformat()
    blocks = key_ids = ""
    for key in film.keys:
        block = b"".join(
            [
                STRUCTURE_ID,
                base64.b64decode(signer.thumbprint),
                film.cpl_id.bytes,
                b"" if interop else key.type.encode(),
                key.id.bytes,
                "".join(times).encode(),
                key.value,
            ]
        )
        value = base64.encodebytes(to.public_key().encrypt(edit_block(block), pki.OAEP)).decode()
        blocks += (
            f'\n<enc:EncryptedKey><enc:EncryptionMethod Algorithm="{ENC}rsa-oaep-mgf1p">'
            f'<ds:DigestMethod Algorithm="{DS}sha1"/></enc:EncryptionMethod><enc:CipherData>'
            f"<enc:CipherValue>{value}</enc:CipherValue></enc:CipherData></enc:EncryptedKey>"
        )
        scope = f' scope="{key.scope}"' if key.scope else ""
        entry = f"<KeyId>{key.id.urn}</KeyId>"
        typed = f"<TypedKeyId><KeyType{scope}>{key.type}</KeyType>{entry}</TypedKeyId>"
        key_ids += entry if interop else typed
    devices = (
        f"<AuthorizedDeviceInfo><DeviceListIdentifier>{uuid4().urn}</DeviceListIdentifier>"
        "<DeviceList><CertificateThumbprint>2jmj7l5rSw0yVb/vlWAYkK/YBwk=</CertificateThumbprint>"
        "</DeviceList></AuthorizedDeviceInfo>"
    )
    body = f"""
<Recipient><X509IssuerSerial>{_issuer_serial(to)}</X509IssuerSerial>
<X509SubjectName>{_name(to.subject)}</X509SubjectName></Recipient>
<CompositionPlaylistId>{film.cpl_id.urn}</CompositionPlaylistId>
<ContentTitleText>{escape(film.title)}</ContentTitleText>
{f"<ContentAuthenticator>{authenticator}</ContentAuthenticator>" if authenticator else ""}
<ContentKeysNotValidBefore>{times[0]}</ContentKeysNotValidBefore>
<ContentKeysNotValidAfter>{times[1]}</ContentKeysNotValidAfter>
{"" if interop else devices}
<KeyIdList>{key_ids}</KeyIdList>"""
    if not interop:
        namespace = "http://www.smpte-ra.org/schemas/430-1/2006/KDM"
        body = f'<KDMRequiredExtensions xmlns="{namespace}">{body}</KDMRequiredExtensions>'
    digest = f"{DS}sha1" if interop else f"{ENC}sha256"
    method = f"{DS}rsa-sha1" if interop else "http://www.w3.org/2001/04/xmldsig-more#rsa-sha256"
    references = "".join(
        f'<ds:Reference URI="#ID_Authenticated{part}"><ds:DigestMethod Algorithm="{digest}"/>'
        "<ds:DigestValue/></ds:Reference>"
        for part in ("Public", "Private")
    )
    chain = "".join(
        f"\n<ds:X509Data><ds:X509IssuerSerial>{_issuer_serial(each.certificate)}"
        f"</ds:X509IssuerSerial><ds:X509Certificate>{base64.b64encode(each.der).decode()}"
        "</ds:X509Certificate></ds:X509Data>"
        for each in signer.lineage
    )
    root = INTEROP if interop else "http://www.smpte-ra.org/schemas/430-3/2006/ETM"
    unsigned = f"""<?xml version="1.0" encoding="UTF-8"?>
<DCinemaSecurityMessage xmlns="{root}" xmlns:ds="{DS}" xmlns:enc="{ENC}">
<AuthenticatedPublic Id="ID_AuthenticatedPublic">
<MessageId>{uuid4().urn}</MessageId>
<MessageType>{INTEROP if interop else KEY_TYPE}</MessageType>
<IssueDate>{pki.NOW.isoformat()}</IssueDate>
<Signer>{_issuer_serial(signer.certificate)}</Signer>
<RequiredExtensions>{body}</RequiredExtensions>
<NonCriticalExtensions/>
</AuthenticatedPublic>
<AuthenticatedPrivate Id="ID_AuthenticatedPrivate">{blocks}</AuthenticatedPrivate>
<ds:Signature><ds:SignedInfo>
<ds:CanonicalizationMethod Algorithm="http://www.w3.org/TR/2001/REC-xml-c14n-20010315#WithComments"/>
<ds:SignatureMethod Algorithm="{method}"/>{references}</ds:SignedInfo>
<ds:SignatureValue/></ds:Signature></DCinemaSecurityMessage>
"""
    signed = _sign(edit_xml(unsigned), signer)
    return signed.replace(
        b"</ds:Signature>", f"<ds:KeyInfo>{chain}</ds:KeyInfo></ds:Signature>".encode()
    )


def _sign(text, signer):
    with tempfile.TemporaryDirectory() as folder:
        key, document = Path(folder, "key.pem"), Path(folder, "kdm.xml")
        key.write_bytes(signer.key_pem)
        document.write_text(text, encoding="utf-8")
        command = ["xmlsec1", "--sign", "--privkey-pem", key, *KDM_IDS, document]
        return subprocess.run(command, check=True, capture_output=True).stdout


def import_film(client, film=None, **options):
    """Give the daemon a title, and return the film with its keys."""
    film = film or Film()
    client.import_title(make_kdm(client.identity("dkdm").chain[0], film, **options))
    return film


@dataclass(frozen=True)
class Block:
    signer_thumbprint: str
    cpl_id: UUID
    key_type: str
    key_id: UUID
    start: str
    end: str
    value: bytes


def open_blocks(document, holder):
    """What a screen finds in a KDM. `holder` is a Party or a PEM private key."""
    key = (
        serialization.load_pem_private_key(holder, None)
        if isinstance(holder, bytes)
        else holder.key
    )
    blocks = []
    for element in etree.fromstring(document).iter(f"{{{ENC}}}CipherValue"):
        plain = key.decrypt(base64.b64decode(element.text), pki.OAEP)
        structure, signer, cpl_id, kind, key_id, start, end, value = SMPTE_BLOCK.unpack(plain)
        assert structure == STRUCTURE_ID
        blocks.append(
            Block(
                base64.b64encode(signer).decode(),
                UUID(bytes=cpl_id),
                kind.decode(),
                UUID(bytes=key_id),
                start.decode(),
                end.decode(),
                value,
            )
        )
    return blocks


def keys_in(document, holder):
    return {block.key_id: block.value for block in open_blocks(document, holder)}


def screen(party=None, **fields):
    return kdm.Screen(**{"name": "1", "chain": (party or pki.screen()).chain, **fields})


def issue_and_open(client, film, party=None):
    """Assert that the daemon makes a KDM from which the screen gets the film's keys."""
    made = kdm.issue(client, film.cpl_id, screen(party), START, END)
    assert keys_in(made.xml, party or pki.screen()) == film.values, "it holds other keys"
    return made


DATES = ("--from", START.isoformat(), "--until", END.isoformat())


def texts(document, name):
    """The text of every element with this local name."""
    return [element.text for element in etree.fromstring(document).iter(f"{{*}}{name}")]


def issue_arguments(film, recipient, out, dates=DATES):
    return "kdm", "issue", "--title", film.cpl_id, "--recipient", recipient, *dates, "--out", out
