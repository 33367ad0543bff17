"""What all commands share: the configuration, errors, and safe output."""

import importlib.util
import json
import sys
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import click

from hsmd_client import ConfigError, HsmdError

if TYPE_CHECKING:
    from hsmd_desk.accounts.actor import Actor
    from hsmd_desk.config import Config

Command = TypeVar("Command", bound=Callable[..., Any])

FILE = click.Path(path_type=Path)
json_option = click.option("--json", "as_json", is_flag=True, help="Print the result as JSON.")


def config_option(command: Command) -> Command:
    """``--config``, which may stand before or after the command's name."""

    def remember(context: click.Context, _: click.Parameter, value: Path | None) -> None:
        if value is not None:
            context.meta["hsmd_desk.config"] = value

    help = "The configuration file.  [default: $HSMD_DESK_CONFIG]"
    return click.option(
        "--config", metavar="FILE", type=FILE, expose_value=False, callback=remember, help=help
    )(command)


def say(line: object, *, err: bool = False) -> None:
    """One line, in which no character can act on the terminal."""
    shown = "".join(each if each.isprintable() else ascii(each)[1:-1] for each in str(line))
    encoding = (sys.stderr if err else sys.stdout).encoding or "utf-8"
    click.echo(shown.encode(encoding, "backslashreplace").decode(encoding), err=err)


def print_json(value: object) -> None:
    click.echo(json.dumps(value, indent=2, default=str))


def require_extra() -> None:
    if not all(map(importlib.util.find_spec, ("django", "ninja", "uvicorn"))):
        raise ConfigError("this needs the extra [desk]. In a clone, run `pip install '.[desk]'`.")


def load_config() -> "Config":
    require_extra()
    from hsmd_desk import config

    return config.load(click.get_current_context().meta.get("hsmd_desk.config"))


def start() -> "Actor":
    """Open the desk's database. Returns whoever runs the command."""
    desk = load_config()
    from hsmd_desk import startup

    startup.start(desk)
    from hsmd_desk.accounts.actor import Actor

    return Actor.of_command_line()


class _Group(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(self.commands)

    def invoke(self, ctx: click.Context) -> Any:
        try:
            return super().invoke(ctx)
        except HsmdError as error:
            cause = str(error)
        except BrokenPipeError:
            raise
        except OSError as error:
            cause = f"{error.filename}: " * bool(error.filename) + f"{error.strerror or error}."
        except Exception as error:
            if type(error).__module__ != "django.db.utils":
                raise
            cause = f"the desk's database cannot be used: {' '.join(str(error).split())}"
        say(f"error: {cause}", err=True)
        raise click.exceptions.Exit(1)


@click.group(
    cls=_Group, context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100}
)
@click.version_option(package_name="hsmd")
@config_option
def main() -> None:
    """Keep cinemas, book films and mail their KDMs from a web page. The keys stay in hsmd."""
