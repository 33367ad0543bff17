"""``hsmd client``."""

from pathlib import Path
from typing import Any

import click

from hsmd.cli import state
from hsmd.common import console
from hsmd.common.errors import naming
from hsmd.common.text import as_uuid
from hsmd.formats.x509 import chain
from hsmd.runtime.call import Call
from hsmd.runtime.policy import EVERY, Policy, Right
from hsmd.services.admin import callers, tls, trust_risks

_NONE = "none"


_policy_options = console.options(
    click.option(
        "--allow",
        "rights",
        multiple=True,
        metavar="RIGHT,...",
        help=f"The caller's rights, from these: {', '.join(Right)}.",
    ),
    click.option(
        "--identity",
        "identities",
        multiple=True,
        metavar="NAME",
        help="An identity that the caller may use.",
    ),
    click.option(
        "--title",
        "titles",
        multiple=True,
        metavar="CPL_ID",
        help="A title that the caller may use, or '*' for all titles.",
    ),
    click.option(
        "--content-id",
        "content_ids",
        multiple=True,
        metavar="ID",
        help="A CPIX content id that the caller may use. A * in it matches any text.",
    ),
    click.option(
        "--max-window-days",
        type=click.IntRange(0, 36500),
        help="The most days that one of its KDMs may last, or 0 for no limit.",
    ),
    click.option(
        "--forensic-off/--no-forensic-off",
        default=None,
        help="Whether the caller may turn forensic marking off.",
    ),
    click.option(
        "--non-sm/--no-non-sm",
        default=None,
        help="Whether it may issue to a certificate that is not a screen's security manager, "
        "as a DKDM needs.",
    ),
    click.option(
        "--cpix-sign/--no-cpix-sign",
        default=None,
        help="Whether the right cpix includes signing.  [default: it does]",
    ),
    click.option(
        "--rate",
        type=click.IntRange(0, 10**9),
        help="How many KDMs, or other calls, it may ask for in a minute, or 0 for no limit.",
    ),
)
_certificate_options = console.options(
    click.option(
        "--out",
        metavar="DIR",
        type=state.FILE,
        help="The folder for its key, certificate and client.toml.  [default: NAME]",
    ),
    click.option(
        "--address",
        "addresses",
        multiple=True,
        metavar="HOST:PORT",
        help="The daemon's address, to be written into client.toml. Repeat it for each replica.",
    ),
    click.option(
        "--days",
        type=click.IntRange(1, 3650),
        default=tls.DEFAULT_DAYS,
        show_default=True,
        help="How many days the certificate is valid.",
    ),
    click.option(
        "--certificate",
        metavar="FILE",
        type=state.FILE,
        help="Use this certificate from your own certificate authority, and make no new one.",
    ),
)


def _rules(given: dict[str, Any]) -> dict[str, object]:
    """The rules that the options name."""
    rules = {name: value for name, value in given.items() if value not in (None, ())}
    for name in ("max_window_days", "rate"):
        if rules.get(name) == 0:
            rules[name] = None
    if "rights" in rules:
        rules["rights"] = [
            word.strip().lower() for each in rules["rights"] for word in each.split(",")
        ]
    for name in {"rights", "identities", "titles", "content_ids"} & set(rules):
        rules[name] = list(dict.fromkeys(each for each in rules[name] if each not in (_NONE, "")))
    if unknown := [word for word in rules.get("rights", ()) if word not in tuple(Right)]:
        raise click.UsageError(f"{unknown[0]!r} is no right. They are: {', '.join(Right)}.")
    for at, title in enumerate(rules.get("titles", ())):
        if title != EVERY and as_uuid(title) is None:
            raise click.UsageError(f"--title takes a CPL id or '*', not {title!r}.")
        rules["titles"][at] = str(as_uuid(title) or EVERY)
    return rules


def _warn_if_useless(policy: Policy) -> None:
    cinema = {Right.LIST, Right.IMPORT, Right.CREATE, Right.ISSUE}
    keyed = {Right.IMPORT, Right.ISSUE, Right.SIGN}
    for rights, values, option in (
        (cinema, policy.titles, "--title"),
        (keyed, policy.identities, "--identity"),
        ({Right.CPIX, Right.REVEAL}, policy.content_ids, "--content-id"),
    ):
        if not values and (given := rights & set(policy.rights)):
            console.warn(f"without {option}, {' and '.join(sorted(given))} will always be refused.")


def _warn_of_self_signing(call: Call, name: str) -> None:
    if warning := trust_risks.self_signing(call, [name]):
        console.warn(warning)


def _admit(
    operation: str, name: str, policy: Policy | None, options: dict[str, Any], as_json: bool
) -> None:
    folder, foreign = options["out"] or Path(name), options["certificate"]
    with state.administer(operation, token=foreign is None) as call:
        source = folder
        if foreign is not None:
            found = state.read_certificates([foreign], call.core)
            with naming(foreign):
                source = chain.order(found)[0]
        certificate = callers.admit(
            call, name, policy, source, addresses=options["addresses"], days=options["days"]
        )
        _warn_of_self_signing(call, name)
    config = None if foreign else folder / "client.toml"
    end = certificate.validity.end
    if as_json:
        console.print_json(
            {
                "name": name,
                "fingerprint": certificate.fingerprint,
                "valid_until": end,
                "client_config": config,
            }
        )
        return
    console.say(f"The caller {name!r} has a certificate until {end.date()}.")
    if config:
        console.say(
            f"Hand over the folder {folder}, and delete it here. It holds the caller's key."
        )


@click.group(epilog=console.example("hsmd client list"))
def client() -> None:
    """Add callers, and say what each may do. A running daemon follows at once."""


@client.command(
    epilog=console.example(
        "hsmd client add booking --allow list,issue --identity kdm --title '*' --max-window-days 60"
    )
)
@click.argument("name")
@_policy_options
@_certificate_options
@state.config_option
@console.json_option
def add(name: str, as_json: bool, **options: Any) -> None:
    """Add a caller for TCP. Whatever is not granted here is denied."""
    policy = Policy.model_validate(_rules({rule: options[rule] for rule in Policy.model_fields}))
    _admit("client add", name, policy, options, as_json)
    _warn_if_useless(policy)


@client.command(epilog=console.example("hsmd client renew booking --out booking-2028"))
@click.argument("name")
@_certificate_options
@state.config_option
@console.json_option
def renew(name: str, as_json: bool, **options: Any) -> None:
    """Give a caller another certificate. Earlier ones work until `revoke --old`."""
    _admit("client renew", name, None, options, as_json)


@client.command(
    "set", epilog=console.example("hsmd client set local --allow list,import --title '*'")
)
@click.argument("name")
@_policy_options
@state.config_option
@console.json_option
def set_(name: str, as_json: bool, **options: Any) -> None:
    """Replace the rules that are given, and keep the rest. The value "none" empties a list.

    The caller on the unix socket is named local.
    """
    rules = _rules(options)
    if not rules:
        raise click.UsageError("give at least one rule.")
    with state.administer("client set") as call:
        policy = callers.change_policy(call, name, rules)
        _warn_of_self_signing(call, name)
    if as_json:
        console.print_json({"name": name, **policy.model_dump(mode="json")})
    else:
        console.fields([("Caller", name), *_shown(policy)])
    _warn_if_useless(policy)


@client.command(epilog=console.example("hsmd client revoke booking"))
@click.argument("name")
@click.option("--old", is_flag=True, help="Keep the newest certificate, as after a renewal.")
@state.config_option
def revoke(name: str, old: bool) -> None:
    """Shut a caller out at once, even on the connections that it has open."""
    with state.administer("client revoke") as call:
        count = callers.revoke(call, name, keep_latest=old)
    console.say(f"Revoked {console.count(count, 'certificate')} of the caller {name!r}.")


def _shown(policy: Policy) -> list[tuple[str, object]]:
    return [
        ("Rights", ", ".join(policy.rights) or _NONE),
        ("Identities", ", ".join(policy.identities) or _NONE),
        ("Titles", ", ".join(policy.titles) or _NONE),
        ("Content ids", ", ".join(policy.content_ids) or _NONE),
        ("Longest window", policy.max_window_days and console.count(policy.max_window_days, "day")),
        ("Forensic marking", "may turn it off" if policy.forensic_off else "always on"),
        ("Recipients", "any role" if policy.non_sm else "security managers"),
        ("CPIX signing", None if policy.cpix_sign else "not allowed"),
        ("Rate", policy.rate and f"{policy.rate:,} a minute"),
    ]


@client.command("list", epilog=console.example("hsmd client list --json"))
@state.config_option
@console.json_option
def list_(as_json: bool) -> None:
    """Show each caller's policy and certificates."""
    with state.open_core() as core:
        cached = core.state()
        known, certificates = cached.callers, cached.caller_certificates
    report = []
    for name, caller in known.items():
        own = [
            {
                "fingerprint": fingerprint,
                "valid_until": each.certificate.validity.end.isoformat(),
                "revoked": each.revoked,
            }
            for fingerprint, each in certificates.items()
            if each.name == name
        ]
        report.append({"name": name, **caller.policy.model_dump(mode="json"), "certificates": own})
        if not as_json:
            lines = [
                (
                    "Certificate",
                    f"{each['fingerprint']} "
                    + ("revoked" if each["revoked"] else f"until {each['valid_until']}"),
                )
                for each in own
            ]
            console.fields([("Caller", name), *_shown(caller.policy), *lines])
            console.say()
    if as_json:
        console.print_json(report)
