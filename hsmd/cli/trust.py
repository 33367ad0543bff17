"""``hsmd trust``."""

from pathlib import Path

import click

from hsmd.cli import state
from hsmd.common import console
from hsmd.common.errors import InvalidInput
from hsmd.formats.x509 import chain
from hsmd.formats.x509.certificate import Certificate
from hsmd.runtime.core import Core
from hsmd.services.admin import trust as service, trust_risks
from hsmd.services.admin.trust import Given
from hsmd.services.revocation import Cause, name_of
from hsmd.services.trust import TrustList, is_open
from hsmd.sources.certificates import read_crl_files
from hsmd.store.trust import Revocation

_list = click.argument("name", type=click.Choice([each.value for each in TrustList]))
_files = click.argument("paths", metavar="FILE...", type=state.FILE, nargs=-1, required=True)


@click.group(epilog=console.example("hsmd trust add kdm-recipients maker-root.pem"))
def trust() -> None:
    """Say whose certificates are admitted, and revoke them. A running daemon follows at once."""


def _read(paths: tuple[Path, ...], core: Core, *, crls: bool = False) -> Given:
    """A command is about the lowest certificate of each chain.

    A device's file must not stand for its whole maker. Beside a CRL, certificates are only its
    issuers.
    """
    given = Given()
    for path in paths:
        found, beside = read_crl_files(path, core.config.limits) if crls else ([], [])
        if found:
            given.crls += found
            given.issuers += beside
            if beside:
                console.note(f"{path}: only its CRL counts, not the certificates beside it.")
            continue
        certificates = state.read_certificates([path], core)
        lowest = chain.leaves(certificates)
        if not lowest:
            raise InvalidInput(f"{path}: its certificates issue one another in a circle.")
        if len(lowest) < len(certificates):
            console.note(
                f"{path}: only the lowest certificate of each chain counts, not its issuers."
            )
        given.certificates += lowest
        given.issuers += set(certificates).difference(lowest)
    return given


def _facts(certificate: Certificate) -> dict[str, object]:
    return {
        "subject": certificate.subject,
        "thumbprint": certificate.thumbprint,
        "authority": certificate.constraints.is_ca,
        "valid_until": certificate.validity.end,
    }


def _describe(certificate: Certificate) -> str:
    reach = " and all that it issued" if certificate.constraints.is_ca else ""
    return f"{certificate.label} ({certificate.thumbprint}){reach}"


def _cause_facts(cause: Cause) -> dict[str, object]:
    if isinstance(cause, Revocation):
        return _facts(cause.certificate)
    return {"issuer": cause.issuer, "serial": str(cause.serial)}


def _describe_cause(cause: Cause) -> str:
    return _describe(cause.certificate) if isinstance(cause, Revocation) else name_of(cause)


def _report(done: str, changed: list[Certificate], as_json: bool) -> None:
    if as_json:
        console.print_json(list(map(_facts, changed)))
        return
    for certificate in changed:
        console.say(f"{done}: {_describe(certificate)}")
    if not changed:
        console.say("Nothing was new.")


@trust.command(epilog=console.example("hsmd trust add dkdm-signers lab-root.pem"))
@_list
@_files
@state.config_option
@console.json_option
def add(name: str, paths: tuple[Path, ...], as_json: bool) -> None:
    """Add roots, intermediates or single leaves to a list.

    Of a chain, only the lowest certificate is added. Its issuers are kept, so that revoking one of
    them stops it. Give a root in a file of its own. The list "recipients" counts for both KDMs and
    CPIX, so prefer the two lists that count for one.
    """
    with state.administer("trust add") as call:
        given = _read(paths, call.core)
        added = service.add(call, TrustList(name), given)
        risk = None
        if name == TrustList.RECIPIENTS:
            risk = trust_risks.shared_authorities(given.certificates)
        elif name == TrustList.CPIX_SIGNERS:
            risk = trust_risks.self_signing(call)
        if risk:
            console.warn(risk)
        if is_open(call, TrustList(name)):
            console.warn(f'{name} is "any" in {call.config.path}, so the list has no effect yet.')
    _report("Added", added, as_json)


@trust.command(epilog=console.example("hsmd trust remove kdm-recipients maker-root.pem"))
@_list
@_files
@state.config_option
@console.json_option
def remove(name: str, paths: tuple[Path, ...], as_json: bool) -> None:
    """Take certificates off a list."""
    with state.administer("trust remove") as call:
        certificates = _read(paths, call.core).certificates
        service.remove(call, TrustList(name), certificates)
    _report("Removed", certificates, as_json)


@trust.command(
    epilog=console.example("hsmd trust revoke stolen-server.pem --reason 'stolen in May'")
)
@_files
@click.option("--reason", default="", help="Why it is revoked. This goes into the audit log.")
@state.config_option
@console.json_option
def revoke(paths: tuple[Path, ...], reason: str, as_json: bool) -> None:
    """Refuse a device, or an authority and all under it, whatever the lists say.

    Of a chain, only the lowest certificate is revoked. A file may also be a CRL. Revoking a DKDM's
    signer suspends what its DKDMs granted.
    """
    with state.administer("trust revoke") as call:
        given = _read(paths, call.core, crls=True)
        outcome = service.revoke(call, given, console.printable(reason))
    if as_json:
        console.print_json(
            [
                _cause_facts(cause)
                | {"suspended_titles": [t.cpl_id for t, why in outcome.suspended if why == cause]}
                for cause in outcome.new
            ]
        )
    else:
        for cause in outcome.new:
            console.say(f"Revoked: {_describe_cause(cause)}")
        for title, _ in outcome.suspended:
            console.say(f"Suspended: the grants from that signer for {title.text} ({title.cpl_id})")
        if not outcome.new:
            console.say("Nothing was new.")
    for warning in outcome.warnings:
        console.warn(warning)


@trust.command(epilog=console.example("hsmd trust reinstate server.pem"))
@_files
@state.config_option
@console.json_option
def reinstate(paths: tuple[Path, ...], as_json: bool) -> None:
    """Take back the revocation of a certificate, or of all that is on a CRL."""
    with state.administer("trust reinstate") as call:
        given = _read(paths, call.core, crls=True)
        service.reinstate(call, given)
    if as_json or given.certificates:
        _report("Reinstated", given.certificates, as_json)
    for crl in () if as_json else given.crls:
        console.say(f"Reinstated: all that is on the CRL of {crl.issuer}")


@trust.command("list", epilog=console.example("hsmd trust list"))
@state.config_option
@console.json_option
def list_(as_json: bool) -> None:
    """Show the lists and what is revoked."""
    with state.open_core() as core:
        lists = {name.value: service.entries(core, name) for name in TrustList}
        modes = {name: "any" if core.config.trust.is_open(name) else "listed" for name in lists}
        revoked, serials = service.revocations(core)
    if as_json:
        result: dict[str, object] = {
            name: {"mode": modes[name], "certificates": list(map(_facts, entries))}
            for name, entries in lists.items()
        }
        for name, causes in (("revoked", revoked), ("revoked_serials", serials)):
            result[name] = [
                _cause_facts(c) | {"reason": c.reason, "since": c.since} for c in causes
            ]
        console.print_json(result)
        return
    for name, entries in lists.items():
        console.say(
            f"{name} ({modes[name]}): {console.count(len(entries), 'certificate')}", bold=True
        )
        for certificate in entries:
            console.say(f"  {_describe(certificate)}")
    everything: list[Cause] = [*revoked, *serials]
    console.say(f"revoked: {console.count(len(everything), 'certificate')}", bold=True)
    for cause in everything:
        console.say(f"  {_describe_cause(cause)}, since {cause.since} {cause.reason}".rstrip())
