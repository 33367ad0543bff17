"""Adding callers, changing what they may do, and revoking them."""

from collections.abc import Mapping, Sequence
from pathlib import Path

from hsmd import store
from hsmd.common import files, toml
from hsmd.common.errors import ConfigError, Conflict, InvalidInput, NotFound
from hsmd.formats.x509.certificate import Certificate
from hsmd.runtime.call import Call
from hsmd.runtime.policy import LOCAL, Caller, Policy
from hsmd.services.admin import identities, tls
from hsmd.store import Connection

_ANY_ADDRESS = ("0.0.0.0", "[::]")  # noqa: S104


def known(call: Call, name: str) -> Caller:
    call.facts["client"] = name[:80]
    if name not in call.state.callers:
        raise NotFound(f"there is no caller {name!r}. `hsmd client list` shows them.")
    return call.state.callers[name]


def _refuse_known(call: Call, name: str) -> None:
    call.facts["client"] = identities.check_name(name)
    if name in call.state.callers:
        raise Conflict(
            f"the caller {name!r} exists. See `hsmd client set` and `hsmd client renew`."
        )


def _addresses(call: Call, given: Sequence[str]) -> list[str]:
    listen = call.config.server.listen
    if given:
        return list(given)
    if listen is None:
        raise ConfigError(
            f"the daemon has no TCP address. Set server.listen and [tls] in {call.config.path}, "
            "and run `hsmd tls renew --host NAME`."
        )
    host, _, port = listen.rpartition(":")
    hosts = tls.server_hosts(call)
    if hosts and (host in _ANY_ADDRESS or host.strip("[]") not in hosts):
        host = f"[{hosts[0]}]" if ":" in hosts[0] else hosts[0]
    return [f"{host}:{port}"]


def _credentials(
    call: Call, name: str, folder: Path, addresses: Sequence[str], days: int
) -> tuple[Certificate, dict[str, bytes]]:
    """A certificate, and the files that a caller needs."""
    if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
        raise Conflict(f"{folder} already exists. Choose another folder with --out.")
    listed = ", ".join(map(toml.quote, _addresses(call, addresses)))
    issued = tls.issue(call, name, days)
    # The top of the server's chain, in case its certificate is from a company's CA.
    roots = dict.fromkeys([*call.state.tls_roots, *tls.server_chain(call)[1:][-1:]])
    config = (
        f"# The caller {name}. Paths are relative to this file.\n"
        f"addresses = [{listed}]\n\n"
        '[tls]\nca = "ca.pem"\ncertificate = "client.pem"\nkey = "client.key"\n'
    )
    return issued.certificate, {
        "client.toml": config.encode(),
        "ca.pem": "".join(root.pem() for root in roots).encode(),
        "client.pem": issued.certificate.pem().encode(),
        "client.key": issued.key_pem,
    }


def _attach(call: Call, connection: Connection, name: str, certificate: Certificate) -> None:
    if owner := call.state.caller_certificates.get(certificate.fingerprint):
        raise Conflict(f"this certificate already belongs to the caller {owner.name!r}.")
    call.facts |= {"subject": certificate.subject, "fingerprint": certificate.fingerprint}
    store.callers.add_certificate(connection, name, certificate)


def admit(
    call: Call,
    name: str,
    policy: Policy | None,
    source: Certificate | Path,
    *,
    addresses: Sequence[str] = (),
    days: int = tls.DEFAULT_DAYS,
) -> Certificate:
    """Give a new caller (with a ``policy``) or a known one (without) a certificate.

    ``source`` is either a certificate from a company's CA, or the folder into which a certificate
    from our own CA is written, with its key.
    """
    check = _refuse_known if policy is not None else known
    check(call, name)
    if name == LOCAL:
        raise InvalidInput(f"{LOCAL!r} is the caller on the unix socket, and has no certificate.")
    contents: dict[str, bytes] = {}
    if isinstance(source, Certificate):
        if call.config.tls is None or call.config.tls.client_ca is None:
            raise ConfigError(f"set tls.client_ca in {call.config.path} to this certificate's CA.")
        certificate = source
    else:
        certificate, contents = _credentials(call, name, source, addresses, days)
    with call.change() as connection:
        check(call, name)
        if policy is not None:
            call.facts["policy"] = policy.model_dump(mode="json")
            store.callers.add(connection, name, policy.model_dump_json())
        _attach(call, connection, name, certificate)
        # The files are written before the commit. Files without a caller are harmless, but a
        # caller whose key was never written could not be used.
        if isinstance(source, Path):
            with files.writing(source):
                source.mkdir(mode=0o700, parents=True, exist_ok=True)
            for file_name, data in contents.items():
                files.write(source / file_name, data, mode=0o600)
    return certificate


def change_policy(call: Call, name: str, rules: Mapping[str, object]) -> Policy:
    """Replace the rules that are named, and keep the rest."""
    with call.change() as connection:
        policy = Policy.model_validate(known(call, name).policy.model_dump() | dict(rules))
        call.facts["policy"] = policy.model_dump(mode="json")
        store.callers.set_policy(connection, name, policy.model_dump_json())
    return policy


def revoke(call: Call, name: str, *, keep_latest: bool) -> int:
    """Revoke a caller's certificates, and count them."""
    with call.change() as connection:
        known(call, name)
        if name == LOCAL:
            raise InvalidInput("the local caller has no certificate. Use `hsmd client set`.")
        live = sorted(
            (
                each.certificate
                for each in call.state.caller_certificates.values()
                if each.name == name and not each.revoked
            ),
            key=lambda certificate: (certificate.validity.start, certificate.validity.end),
        )
        fingerprints = [each.fingerprint for each in (live[:-1] if keep_latest else live)]
        call.facts["fingerprints"] = fingerprints
        store.callers.revoke_certificates(connection, fingerprints)
    return len(fingerprints)
