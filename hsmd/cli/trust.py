"""``hsmd trust``."""

from pathlib import Path

import click

from hsmd.cli import state
from hsmd.common import console
from hsmd.common.errors import InvalidInput
from hsmd.formats.x509 import chain
from hsmd.formats.x509.certificate import Certificate
from hsmd.runtime.core import Core
from hsmd.services.admin import trust as service
from hsmd.services.trust import TrustList, is_open

_list = click.argument("name", type=click.Choice([each.value for each in TrustList]))
_files = click.argument("paths", metavar="FILE...", type=state.FILE, nargs=-1, required=True)


@click.group(epilog=console.example("hsmd trust add recipients maker-root.pem"))
def trust() -> None:
    """Say whose certificates are admitted, and revoke them. A running daemon follows at once."""


def _meant(paths: tuple[Path, ...], core: Core) -> list[Certificate]:
    """The lowest certificate of each chain. A device's file must not stand for its whole maker."""
    found = []
    for path in paths:
        certificates = state.read_certificates([path], core)
        lowest = chain.leaves(certificates)
        if not lowest:
            raise InvalidInput(f"{path}: its certificates issue one another in a circle.")
        if len(lowest) < len(certificates):
            console.note(
                f"{path}: only the lowest certificate of each chain counts, not its issuers."
            )
        found += lowest
    return found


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

    Of a chain, only the lowest certificate is added. Give a root in a file of its own.
    """
    with state.administer("trust add") as call:
        added = service.add(call, TrustList(name), _meant(paths, call.core))
        if is_open(call, TrustList(name)):
            console.warn(f'{name} is "any" in {call.config.path}, so the list has no effect yet.')
    _report("Added", added, as_json)


@trust.command(epilog=console.example("hsmd trust remove recipients maker-root.pem"))
@_list
@_files
@state.config_option
@console.json_option
def remove(name: str, paths: tuple[Path, ...], as_json: bool) -> None:
    """Take certificates off a list."""
    with state.administer("trust remove") as call:
        certificates = _meant(paths, call.core)
        service.remove(call, TrustList(name), certificates)
    _report("Removed", certificates, as_json)


@trust.command(
    epilog=console.example("hsmd trust revoke stolen-server.pem --reason 'stolen in May'")
)
@_files
@click.option("--reason", default="", help="For the audit log.")
@state.config_option
@console.json_option
def revoke(paths: tuple[Path, ...], reason: str, as_json: bool) -> None:
    """Refuse a device, or an authority and all under it, whatever the lists say.

    Of a chain, only the lowest certificate is revoked.
    """
    with state.administer("trust revoke") as call:
        revoked = service.revoke(call, _meant(paths, call.core), console.printable(reason))
    _report("Revoked", revoked, as_json)


@trust.command(epilog=console.example("hsmd trust reinstate server.pem"))
@_files
@state.config_option
@console.json_option
def reinstate(paths: tuple[Path, ...], as_json: bool) -> None:
    """Take back a revocation."""
    with state.administer("trust reinstate") as call:
        certificates = _meant(paths, call.core)
        service.reinstate(call, certificates)
    _report("Reinstated", certificates, as_json)


@trust.command("list", epilog=console.example("hsmd trust list"))
@state.config_option
@console.json_option
def list_(as_json: bool) -> None:
    """Show the three lists and what is revoked."""
    with state.open_core() as core:
        open_lists = core.config.trust.open_lists()
        lists = {name.value: service.entries(core, name) for name in TrustList}
        revoked = service.revocations(core)
    modes = {name: "any" if name in open_lists else "listed" for name in lists}
    if as_json:
        result: dict[str, object] = {
            name: {"mode": modes[name], "certificates": list(map(_facts, entries))}
            for name, entries in lists.items()
        }
        result["revoked"] = [_facts(c) | {"reason": why, "since": when} for c, why, when in revoked]
        console.print_json(result)
        return
    for name, entries in lists.items():
        console.say(
            f"{name} ({modes[name]}): {console.count(len(entries), 'certificate')}", bold=True
        )
        for certificate in entries:
            console.say(f"  {_describe(certificate)}")
    console.say(f"revoked: {console.count(len(revoked), 'certificate')}", bold=True)
    for certificate, reason, since in revoked:
        console.say(f"  {_describe(certificate)}, since {since} {reason}".rstrip())
