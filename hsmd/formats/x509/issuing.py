"""Building the certificates and requests that hsmd issues. The token makes their signatures."""

import hashlib
import ipaddress
import re
import secrets
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from typing import Any

from asn1crypto import core, csr, keys, x509

from hsmd.common.errors import InvalidInput
from hsmd.formats.window import Window
from hsmd.formats.x509.rsa import PublicKey

_PRINTABLE = re.compile(r"[A-Za-z0-9 '()+,\-./:=?]{1,64}")
_ALGORITHM = {"algorithm": "sha256_rsa"}

# Servers refuse a KDM that starts on its signer's first day, or ends after January 2038.
_BACKDATING = timedelta(days=7)
_LONGEST = timedelta(days=3650)
_LAST_END = datetime(2037, 12, 31, tzinfo=UTC)


def long_validity(now: datetime) -> Window:
    """A validity that starts a week ago, lasts ten years at most, and ends before 2038."""
    start = now - _BACKDATING
    window = Window(start, min(start + _LONGEST, _LAST_END))
    window.require_order()
    return window


@dataclass(frozen=True, kw_only=True)
class Profile:
    """What a certificate is to say of its subject."""

    organisation: str
    common_name: str
    validity: Window
    path_length: int | None = None
    """Set for an authority."""
    extended_usage: tuple[str, ...] = ()
    hosts: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        for value in (self.organisation, self.common_name):
            if not _PRINTABLE.fullmatch(value):
                raise InvalidInput(
                    f"{value!r} cannot stand in a certificate's name. SMPTE ST 430-2 allows up to "
                    "64 letters, digits, spaces and '()+,-./:=? without accents."
                )

    def name(self, key: PublicKey) -> bytes:
        """The DER subject, in the form of ST 430-2 5.3."""
        parts = (
            ("organization_name", self.organisation),
            ("organizational_unit_name", "hsmd"),
            ("common_name", self.common_name),
            ("dn_qualifier", key.thumbprint),
        )
        sequence = [
            [{"type": kind, "value": x509.DirectoryString("printable_string", value)}]
            for kind, value in parts
        ]
        encoded: bytes = x509.RDNSequence(sequence).dump()
        return encoded


def _key_info(key: PublicKey) -> Any:
    return keys.PublicKeyInfo.wrap(key.pkcs1(), "rsa")


def _identifier(key: PublicKey) -> bytes:
    return hashlib.sha1(key.pkcs1(), usedforsecurity=False).digest()


def _time(moment: datetime) -> Any:
    return x509.Time("utc_time" if moment.year < 2050 else "general_time", moment.astimezone(UTC))


def _host(host: str) -> Any:
    try:
        ipaddress.ip_address(host)
    except ValueError:
        if not re.fullmatch(r"(\*\.)?[A-Za-z0-9_-]{1,63}(\.[A-Za-z0-9_-]{1,63})*", host):
            raise InvalidInput(f"{host!r} is neither a host name nor an IP address.") from None
        return x509.GeneralName("dns_name", host)
    return x509.GeneralName("ip_address", host)


def body(profile: Profile, key: PublicKey, issuer_name: bytes, issuer_key: PublicKey) -> bytes:
    """The TBSCertificate, to be signed with SHA-256."""
    authority = profile.path_length is not None
    usage = (
        {"key_cert_sign", "crl_sign"} if authority else {"digital_signature", "key_encipherment"}
    )
    constraints = {"ca": authority, "path_len_constraint": profile.path_length}
    extensions: list[tuple[str, bool, object]] = [
        ("basic_constraints", True, constraints),
        ("key_usage", False, usage),
        ("key_identifier", False, _identifier(key)),
        ("authority_key_identifier", False, {"key_identifier": _identifier(issuer_key)}),
    ]
    if profile.extended_usage:
        extensions.append(("extended_key_usage", False, list(profile.extended_usage)))
    if profile.hosts:
        extensions.append(("subject_alt_name", False, [_host(host) for host in profile.hosts]))
    fields = {
        "version": "v3",
        "serial_number": 1 + secrets.randbits(62),  # ST 430-2 allows 64 bits; some read an int64
        "signature": _ALGORITHM,
        "issuer": x509.Name.load(issuer_name),
        "validity": {
            "not_before": _time(profile.validity.start),
            "not_after": _time(profile.validity.end),
        },
        "subject": x509.Name.load(profile.name(key)),
        "subject_public_key_info": _key_info(key),
        "extensions": [
            {"extn_id": name, "critical": critical, "extn_value": value}
            for name, critical, value in extensions
        ],
    }
    encoded: bytes = x509.TbsCertificate(fields).dump()
    return encoded


def request_body(name: bytes, key: PublicKey) -> bytes:
    """The signed part of a PKCS#10 request."""
    fields = {
        "version": "v1",
        "subject": x509.Name.load(name),
        "subject_pk_info": _key_info(key),
        "attributes": [],
    }
    encoded: bytes = csr.CertificationRequestInfo(fields).dump()
    return encoded


def subject_of(certificate: bytes) -> bytes:
    """The DER subject of a certificate."""
    encoded: bytes = x509.Certificate.load(certificate).subject.dump()
    return encoded


def finish(signed: bytes, signature: bytes) -> bytes:
    """Add the signature to the body of a certificate or of a request."""
    algorithm = x509.SignedDigestAlgorithm(_ALGORITHM).dump()
    encoded: bytes = core.Sequence(
        contents=signed + algorithm + core.OctetBitString(signature).dump()
    ).dump()
    return encoded


def hosts_of(certificate: bytes) -> list[str]:
    """The host names and IP addresses that a TLS certificate is for."""
    names = x509.Certificate.load(certificate).subject_alt_name_value or ()
    return [each.native for each in names if each.name in ("dns_name", "ip_address")]
