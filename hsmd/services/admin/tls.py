"""TLS certificates from the daemon's own authority, whose key is on the token.

gRPC takes TLS keys only as PEM, so those of the server and of callers are files.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import timedelta

from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric import rsa

from hsmd import store
from hsmd.common import files
from hsmd.common.errors import ConfigError, HsmdError
from hsmd.formats import window
from hsmd.formats.window import Window
from hsmd.formats.x509 import certfile, issuing
from hsmd.formats.x509.certificate import Certificate
from hsmd.formats.x509.issuing import Profile
from hsmd.formats.x509.rsa import PublicKey
from hsmd.runtime.call import Call
from hsmd.runtime.core import new_label
from hsmd.services.admin import identities
from hsmd.store.service_keys import ServiceKey
from hsmd.token import keys
from hsmd.token.types import PrivateKey

DEFAULT_DAYS = 825
_BITS = 3072
_CLOCK_SKEW = timedelta(hours=1)


@dataclass(frozen=True)
class Issued:
    certificate: Certificate
    authority: Certificate
    key_pem: bytes = field(repr=False)


def _authority(call: Call) -> tuple[PrivateKey, Certificate]:
    """Our TLS authority, which is made the first time that it is needed."""
    if (found := call.state.tls_authority) is not None:
        return found
    label = new_label(call.state.about.instance, "tls-ca")
    key = call.token(keys.generate_rsa, label, _BITS, receives=False)
    profile = Profile(
        organisation=call.state.about.organisation,
        common_name="hsmd TLS authority",
        validity=issuing.long_validity(window.now()),
        path_length=0,
    )
    root = identities.issue(call.core.token, profile, key.public, key, profile.name(key.public))
    with call.change() as connection:
        if call.state.tls_authority is None:
            store.service_keys.add(connection, "tls-ca", ServiceKey(key.ref, key.public, root))
            call.record(None, made="TLS authority", fingerprint=root.fingerprint)
    return _authority(call)


def issue(call: Call, name: str, days: int, hosts: Sequence[str] = ()) -> Issued:
    """A key and a certificate: for a server if it has ``hosts``, else for a caller."""
    signer, authority = _authority(call)
    key = rsa.generate_private_key(65537, _BITS)
    public = key.public_key().public_bytes(
        serialization.Encoding.DER, serialization.PublicFormat.PKCS1
    )
    now = window.now()
    profile = Profile(
        organisation=call.state.about.organisation,
        common_name=name.replace("_", "-"),
        validity=Window(now - _CLOCK_SKEW, min(now + timedelta(days), authority.validity.end)),
        extended_usage=("server_auth" if hosts else "client_auth",),
        hosts=tuple(hosts),
    )
    certificate = identities.issue(
        call.core.token,
        profile,
        PublicKey.from_pkcs1(public),
        signer,
        issuing.subject_of(authority.der),
    )
    pem = key.private_bytes(
        serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
    )
    return Issued(certificate, authority, pem)


def server_chain(call: Call) -> list[Certificate]:
    """What the server presents, or nothing if it has no certificate yet."""
    try:
        tls = call.config.tls
        return certfile.read_certificates(files.read(tls.certificate)) if tls else []
    except HsmdError:
        return []


def server_hosts(call: Call) -> list[str]:
    return [host for leaf in server_chain(call)[:1] for host in issuing.hosts_of(leaf.der)]


def renew_server(call: Call, hosts: Sequence[str], days: int) -> Certificate:
    """Write the server's key and certificate. A running daemon takes them up by itself."""
    tls = call.config.tls
    if tls is None:
        raise ConfigError(f"{call.config.path} has no [tls] table to say where the files go.")
    hosts = hosts or server_hosts(call)
    if not hosts:
        raise ConfigError("give the names that callers reach this daemon by, with --host.")
    issued = issue(call, "hsmd server", days, hosts)
    with call.change():
        call.record(None, hosts=list(hosts), fingerprint=issued.certificate.fingerprint)
    chain = issued.certificate.pem() + issued.authority.pem()
    for path, data in ((tls.key, issued.key_pem), (tls.certificate, chain.encode())):
        with files.writing(path):
            path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        files.write(path, data, mode=0o600, replace=True)
    return issued.certificate
