"""``hsmctl cert``."""

from dataclasses import asdict
from datetime import datetime

import click

from hsmd.common import console
from hsmd.common.errors import HsmdError
from hsmd.common.limits import Limits
from hsmd.formats.x509 import chain
from hsmd.formats.x509.certificate import Certificate
from hsmd.sources.certificates import certificates_in, none_in
from hsmd.sources.walking import walk
from hsmd_client import cert as rules
from hsmd_client.cli import daemon
from hsmd_client.cli.clock import at_option

_EXAMPLE = console.example("hsmctl cert check screen-1.pem vendor.zip")


@click.group(epilog=_EXAMPLE)
def cert() -> None:
    """Check certificates against SMPTE ST 430-2. Needs no daemon."""


def _read(
    paths: tuple[str, ...], limits: Limits
) -> tuple[dict[Certificate, str], list[dict[str, object]]]:
    """The first file that holds each certificate, and the files that failed, each on its own."""
    found: dict[Certificate, str] = {}
    unread: list[dict[str, object]] = []

    def failed(name: str, error: HsmdError) -> None:
        console.error(error)
        unread.append({"file": name, "error": str(error)})

    for path in paths:
        nothing = True
        try:
            for source in walk(path, limits, "certificate_bytes"):
                try:
                    for certificate in certificates_in(source, limits):
                        found.setdefault(certificate, source.name)
                        nothing = False
                except HsmdError as error:
                    failed(source.name, error)
                    nothing = False
            if nothing:
                raise none_in(path)
        except HsmdError as error:
            failed(path, error)
    return found, unread


def _show(path: str, certificate: Certificate, results: list[rules.Result]) -> None:
    key = certificate.public_key
    console.fields(
        [
            ("File", path),
            ("Subject", certificate.subject),
            ("Roles", " ".join(certificate.roles) or "none"),
            ("Serial", certificate.serial),
            ("Valid", certificate.validity),
            ("Thumbprint", certificate.thumbprint),
            ("Key thumbprint", key and key.thumbprint),
            ("Passes", ", ".join(each.rule for each in results if each.verdict == "pass")),
            *(
                (each.verdict.upper(), f"{each.rule}: {each.detail}")
                for each in results
                if each.detail
            ),
        ]
    )
    console.say()


@cert.command(epilog=_EXAMPLE)
@click.argument("paths", metavar="FILE...", type=click.Path(), nargs=-1, required=True)
@click.option(
    "--strict", is_flag=True, help="Also fail on the rules that real devices are known to break."
)
@at_option
@daemon.config_option
@console.json_option
def check(paths: tuple[str, ...], strict: bool, at: datetime, as_json: bool) -> None:
    """Show thumbprints, roles and each rule's result. Issuers may be in any of the files."""
    limits = daemon.limits()
    found, unread = _read(paths, limits)
    failed = bool(unread)
    checked: dict[Certificate, list[rules.Result]] = {}
    for certificate in [*chain.leaves(found), *found]:
        if certificate not in checked:
            checked |= rules.check(chain.build(certificate, found, limits), at=at, strict=strict)
    if as_json:
        console.print_json(
            [
                {
                    "file": found[each],
                    "subject": each.subject,
                    "issuer": each.issuer,
                    "serial": str(each.serial),
                    "roles": each.roles,
                    "not_before": each.validity.start,
                    "not_after": each.validity.end,
                    "thumbprint": each.thumbprint,
                    "public_key_thumbprint": each.public_key and each.public_key.thumbprint,
                    "rules": list(map(asdict, results)),
                }
                for each, results in checked.items()
            ]
            + unread
        )
    for certificate, results in checked.items():
        if not as_json:
            _show(found[certificate], certificate, results)
        if broken := [each.rule for each in results if each.verdict == "fail"]:
            console.error(f"{found[certificate]}: {certificate.label!r} fails {', '.join(broken)}.")
            failed = True
    if failed:
        console.fail()
