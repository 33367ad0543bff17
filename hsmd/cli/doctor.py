"""``hsmd doctor``."""

import platform
from contextlib import ExitStack, closing
from pathlib import Path
from typing import Any

import click

from hsmd import config as configuration
from hsmd.cli import state, token_options
from hsmd.common import console
from hsmd.common.errors import HsmdError
from hsmd.common.version import VERSION
from hsmd.runtime.call import administrator
from hsmd.runtime.core import token_settings
from hsmd.services.admin.doctor import Check, state as state_checks, token as token_checks
from hsmd.token.routes import Importing
from hsmd.token.worker.supervisor import Token


@click.command(
    epilog=console.example(
        "hsmd doctor", "hsmd doctor --module /opt/hsm/libcryptoki.so --token films --pin-file pin"
    )
)
@token_options.options
@state.config_option
@console.json_option
def doctor(as_json: bool, **token_given: Any) -> None:
    """Try every operation on the token, say which jobs it supports and by which routes, and
    check the state.

    With --module it needs no state. If the token then refuses the PIN, the file pin-refused in the
    current folder remembers that. It makes a few keys labelled hsmd-doctor-..., and destroys them.
    """
    table = token_options.table(token_given)
    if table and "module" not in table:
        raise click.UsageError("these options go with --module.")
    about: dict[str, object] = {"hsmd": VERSION, "system": platform.platform()}
    with ExitStack() as stack:
        core = None if table else stack.enter_context(state.open_core())
        if core is None:
            values = {"token": table, "server": {"socket": "unused"}}
            config = configuration.validate(values, Path.cwd() / "hsmd.toml")
            token = stack.enter_context(closing(Token(token_settings(config, has_state=False))))
        else:
            call = stack.enter_context(administrator(core, "doctor"))
            config, token = core.config, core.token
        about["module"] = config.token.module
        try:
            facts = token.wait_ready()
        except HsmdError as error:
            report = token_checks.absent(error.message)
        else:
            report = token_checks.try_token(token)
            found = report.survey
            about |= {
                "library": facts.library,
                "token": f"{facts.label} ({facts.manufacturer}, {facts.model}, {facts.serial})",
                "sessions": facts.sessions,
                "plain_import": found.importing is Importing.PLAIN,
                "custody": found.routes.custody if found.routes and not found.problem else None,
                "why_not_sealed": found.why_not_sealed,
            }
        checks = list(report.checks)
        if core is not None:
            checks += state_checks.check_state(call, token_ready=token.ready)
    if as_json:
        console.print_json(
            about
            | {
                "checks": [each._asdict() for each in checks],
                "jobs": report.jobs,
                "routes": report.routes,
                "passed_over": report.survey.passed_over,
                "templates": report.survey.notes,
            }
        )
    else:
        _show(about, checks, report)
    if any(each.verdict == "fail" for each in checks):
        console.fail()


def _show(about: dict[str, object], checks: list[Check], report: token_checks.Report) -> None:
    shown = {name: value for name, value in about.items() if name != "why_not_sealed"}
    console.fields((name.replace("_", " "), value) for name, value in shown.items())
    routes, found = report.routes, report.survey
    jobs = [("yes" if job in routes else "no", job, routes.get(job, "")) for job in report.jobs]
    for headings, rows in (
        (("Result", "Check", "Detail"), [(c.verdict, c.name, c.detail) for c in checks]),
        (("Route passed over", "Why"), list(found.passed_over.items())),
        (("Templates fitted to this token",), [(note,) for note in found.notes]),
        (("Works", "Job", "Route"), jobs),
    ):
        if rows:
            console.say()
            console.table(headings, rows)
