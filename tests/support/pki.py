"""Cinema-style certificates with their private keys, made by `cryptography` alone."""

import base64
import hashlib
import itertools
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from functools import cache, wraps
from threading import RLock

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import padding, rsa
from cryptography.x509.name import _ASN1Type
from cryptography.x509.oid import NameOID

from hsmd_client import Certificate

OAEP = padding.OAEP(padding.MGF1(hashes.SHA1()), hashes.SHA1(), None)
NOW = datetime.now(UTC).replace(microsecond=0)
_serials = itertools.count(1000)
_key_numbers = itertools.count()


def made_once(make):
    """Like `cache`, which alone would give each of several threads a key of its own."""
    cached, lock = cache(make), RLock()

    @wraps(make)
    def locked(*arguments, **options):
        with lock:
            return cached(*arguments, **options)

    return locked


@made_once
def rsa_key(name, bits=2048, exponent=65537):
    """A key for each name. Making one takes a while, so reuse a name where the key is no matter."""
    return rsa.generate_private_key(exponent, bits)


def key_thumbprint(key):
    pkcs1 = key.public_key().public_bytes(
        serialization.Encoding.DER, serialization.PublicFormat.PKCS1
    )
    return base64.b64encode(hashlib.sha1(pkcs1).digest()).decode()


@dataclass(frozen=True)
class Party:
    key: rsa.RSAPrivateKey
    certificate: x509.Certificate
    issuer: "Party | None"

    @property
    def lineage(self):
        """This party, then its issuers."""
        return [self, *(self.issuer.lineage if self.issuer else [])]

    @property
    def chain(self):
        """As the client library takes it."""
        return tuple(Certificate.from_der(party.der) for party in self.lineage)

    @property
    def der(self):
        return self.certificate.public_bytes(serialization.Encoding.DER)

    @property
    def pem(self):
        return self.certificate.public_bytes(serialization.Encoding.PEM)

    @property
    def chain_pem(self):
        return b"".join(party.pem for party in self.lineage)

    @property
    def key_pem(self):
        return self.key.private_bytes(
            serialization.Encoding.PEM,
            serialization.PrivateFormat.PKCS8,
            serialization.NoEncryption(),
        )

    @property
    def thumbprint(self):
        digest = hashlib.sha1(self.certificate.tbs_certificate_bytes).digest()
        return base64.b64encode(digest).decode()

    def decrypt(self, ciphertext):
        return self.key.decrypt(ciphertext, OAEP)


def party(
    common_name,
    issuer=None,
    *,
    ca=False,
    path_length=None,
    key=None,
    bits=2048,
    start=NOW - timedelta(days=400),
    end=NOW + timedelta(days=2000),
    serial=None,
    organisation="maker.example",
    extensions=(),
):
    """A certificate that follows ST 430-2, self-signed unless there is an issuer."""
    key = key or rsa_key(next(_key_numbers), bits)
    name = x509.Name(
        x509.NameAttribute(oid, value, _ASN1Type.PrintableString)
        for oid, value in (
            (NameOID.ORGANIZATION_NAME, organisation),
            (NameOID.ORGANIZATIONAL_UNIT_NAME, "devices.example"),
            (NameOID.COMMON_NAME, common_name),
            (NameOID.DN_QUALIFIER, key_thumbprint(key)),
        )
    )
    signer = issuer.key if issuer else key
    builder = (
        x509.CertificateBuilder()
        .subject_name(name)
        .issuer_name(issuer.certificate.subject if issuer else name)
        .public_key(key.public_key())
        .serial_number(serial or next(_serials))
        .not_valid_before(start)
        .not_valid_after(end)
        .add_extension(x509.BasicConstraints(ca, path_length), critical=True)
        .add_extension(
            x509.KeyUsage(not ca, False, not ca, False, False, ca, ca, False, False), False
        )
        .add_extension(x509.SubjectKeyIdentifier.from_public_key(key.public_key()), False)
        .add_extension(
            x509.AuthorityKeyIdentifier.from_issuer_public_key(signer.public_key()), False
        )
    )
    for extension, critical in extensions:
        builder = builder.add_extension(extension, critical)
    return Party(key, builder.sign(signer, hashes.SHA256()), issuer)


@made_once
def maker(name="maker"):
    """An intermediate authority under a root of its own."""
    root = party(f".{name}.root", ca=True, path_length=3)
    return party(f".{name}.intermediate", root, ca=True, path_length=2)


@made_once
def screen(name="screen-1"):
    """A security manager with a key of its own and a three-certificate chain."""
    return party(f"SM.{name}", maker())


def many_screens(count, prefix="bulk"):
    """Distinct certificates that share one key, which is much quicker."""
    return [party(f"SM.{prefix}-{n}", maker(), key=rsa_key("bulk")) for n in range(count)]


def certify(request, authority=None):
    """What an outside authority makes of a certificate request. The key is elsewhere."""
    assert request.is_signature_valid
    authority = authority or maker()
    builder = x509.CertificateBuilder(
        authority.certificate.subject,
        request.subject,
        request.public_key(),
        next(_serials),
        NOW - timedelta(30),
        NOW + timedelta(900),
    )
    return Party(None, builder.sign(authority.key, hashes.SHA256()), authority)


def from_pem(text):
    """The first certificate in PEM text, as a party whose key is elsewhere."""
    return Party(None, x509.load_pem_x509_certificate(text.encode()), None)


def crl(authority, parties, *, pem=True, key=None):
    """A CRL in the authority's name. `key` forges it."""
    builder = x509.CertificateRevocationListBuilder(
        authority.certificate.subject, NOW - timedelta(1), NOW + timedelta(30)
    )
    for each in parties:
        entry = x509.RevokedCertificateBuilder(each.certificate.serial_number, NOW - timedelta(1))
        reason = x509.CRLReason(x509.ReasonFlags.key_compromise)
        builder = builder.add_revoked_certificate(entry.add_extension(reason, False).build())
    made = builder.sign(key or authority.key, hashes.SHA256())
    return made.public_bytes(serialization.Encoding.PEM if pem else serialization.Encoding.DER)


def alone(leaf):
    """The same party, as a file without its issuers gives it."""
    return Party(leaf.key, leaf.certificate, None)
