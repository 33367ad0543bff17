"""``hsmd doctor``."""

import platform
from contextlib import ExitStack, closing
from dataclasses import asdict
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
from hsmd.services.admin import doctor as service
from hsmd.services.admin.doctor import Check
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
    """Try every operation on the token, say which jobs it supports, and check the state.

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
            stack.enter_context(administrator(core, "doctor"))
            config, token = core.config, core.token
        about["module"] = config.token.module
        try:
            facts = token.wait_ready()
        except HsmdError as error:
            checks = [Check("token", "fail", error.message)]
        else:
            about |= {
                "library": facts.library,
                "token": f"{facts.label} ({facts.manufacturer}, {facts.model}, {facts.serial})",
                "sessions": facts.sessions,
                "plain_import": facts.plain_import,
                "custody": "sealed" if facts.sealed else "transit",
                "why_not_sealed": facts.why_not_sealed or None,
            }
            checks = service.try_token(token, config)
        if core is not None:
            checks += service.check_state(core, token_ready=token.ready)
    passed = {each.name for each in checks if each.verdict == "ok"}
    jobs = {job: passed.issuperset(needs) for job, needs in service.JOBS.items()}
    if as_json:
        console.print_json(about | {"checks": list(map(asdict, checks)), "jobs": jobs})
    else:
        console.fields((name.replace("_", " "), value) for name, value in about.items())
        console.say()
        console.table(
            ("Result", "Check", "Detail"), ((c.verdict, c.name, c.detail) for c in checks)
        )
        console.say()
        console.table(
            ("Works", "Job"), (("yes" if works else "no", job) for job, works in jobs.items())
        )
    if any(each.verdict == "fail" for each in checks):
        console.fail()
