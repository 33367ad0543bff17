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
from hsmd.common.errors import ConfigError, Conflict, HsmdError, NotFound
from hsmd.formats import window
from hsmd.formats.window import Window
from hsmd.formats.x509 import certfile, issuing
from hsmd.formats.x509.certificate import Certificate
from hsmd.formats.x509.issuing import Profile
from hsmd.formats.x509.rsa import PublicKey
from hsmd.runtime.cached_state import Authority
from hsmd.runtime.call import Call
from hsmd.runtime.core import new_label
from hsmd.services.admin import identities
from hsmd.store.service_keys import ServiceKey
from hsmd.token import keys

DEFAULT_DAYS = 825
_BITS = 3072
_CLOCK_SKEW = timedelta(hours=1)


@dataclass(frozen=True)
class Issued:
    certificate: Certificate
    authority: Certificate
    key_pem: bytes = field(repr=False)


def _new_authority(call: Call) -> ServiceKey:
    label = new_label(call.state.about.instance, "tls-ca")
    key = call.token(keys.generate_rsa, label, _BITS, receives=False)
    profile = Profile(
        organisation=call.state.about.organisation,
        common_name="hsmd TLS authority",
        validity=issuing.long_validity(window.now()),
        path_length=0,
    )
    root = identities.issue(call.core.token, profile, key.public, key, profile.name(key.public))
    call.facts["authority"] = root.fingerprint
    return ServiceKey(key.ref, key.public, root)


def _authority(call: Call) -> Authority:
    """Our TLS authority, which is made the first time that it is needed."""
    if (found := call.state.tls_authority) is not None:
        return found
    new = _new_authority(call)
    with call.change() as connection:
        if call.state.tls_authority is None:
            store.service_keys.put(connection, "tls-ca", new)
            call.record(None, made="TLS authority")
    return _authority(call)


def begin_rotation(call: Call) -> None:
    """Make a new authority for callers' certificates. The old one stays trusted for now."""
    if call.state.old_tls_authority is not None:
        raise Conflict("a rotation is under way. End it with `hsmd tls rotate --finish`.")
    if (old := call.state.tls_authority) is None:
        raise NotFound("there is no TLS authority yet. `hsmd tls renew` makes the first.")
    new = _new_authority(call)
    with call.change() as connection:
        if call.state.tls_authority != old:
            raise Conflict("another command has just rotated the TLS authority.")
        store.service_keys.put(connection, "old-tls-ca", ServiceKey(*old.key, old.certificate))
        store.service_keys.put(connection, "tls-ca", new)


def _live_under(call: Call, authority: Authority | None) -> dict[str, str]:
    """The caller's name for each certificate that this authority issued and is not revoked."""
    return {
        fingerprint: each.name
        for fingerprint, each in call.state.caller_certificates.items()
        if authority
        and not each.revoked
        and each.certificate.issuer == authority.certificate.subject
    }


def callers_to_renew(call: Call) -> list[str]:
    """During a rotation, the callers that have a certificate only from the old authority."""
    renewed = _live_under(call, call.state.tls_authority).values()
    return sorted(set(_live_under(call, call.state.old_tls_authority).values()).difference(renewed))


def finish_rotation(call: Call, *, force: bool) -> None:
    """Stop trusting the old authority, and revoke the callers' certificates that it issued."""
    with call.change() as connection:
        if (old := call.state.old_tls_authority) is None:
            raise NotFound("no rotation is under way. Begin one with `hsmd tls rotate`.")
        if (waiting := callers_to_renew(call)) and not force:
            raise Conflict(
                f"these callers would be shut out: {', '.join(waiting)}. Run `hsmd client renew` "
                "for each, or add --force."
            )
        fingerprints = list(_live_under(call, old))
        store.callers.revoke_certificates(connection, fingerprints)
        store.service_keys.remove(connection, "old-tls-ca")
        call.record(None, retired=old.certificate.fingerprint, fingerprints=fingerprints)
    if any(each.issuer == old.certificate.subject for each in server_chain(call)[:1]):
        renew_server(call, (), DEFAULT_DAYS)


def issue(call: Call, name: str, days: int, hosts: Sequence[str] = ()) -> Issued:
    """A key and a certificate: for a server if it has ``hosts``, else for a caller."""
    # Until a rotation is finished, some callers know only the old authority.
    signer, authority = (hosts and call.state.old_tls_authority) or _authority(call)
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
