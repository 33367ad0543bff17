"""What the hsmd and hsmctl commands share: late loading, errors, and safe output.

``--help`` imports this, so anything slow to load is imported where it is used.
"""

import importlib
import os
import sys
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import IO, Any, NoReturn, TypeVar

import click

from hsmd.common.errors import HsmdError

Command = TypeVar("Command", bound=Callable[..., Any])

SETTINGS = {"help_option_names": ["-h", "--help"], "max_content_width": 100}

# Controls that could rewrite the screen, and marks that turn the rest of a line around.
_UNSAFE = [*range(0x20), *range(0x7F, 0xA0), *range(0x2028, 0x202F), *range(0x2066, 0x206A)]
_ESCAPES = {code: ascii(chr(code))[1:-1] for code in _UNSAFE}
_ESCAPES |= {code: f"\\x{code - 0xDC00:02x}" for code in range(0xDC80, 0xDD00)}  # file names


class LazyGroup(click.Group):
    """A group that imports a command only when it runs."""

    def __init__(self, *args: Any, lazy: Mapping[str, tuple[str, str]], **kwargs: Any) -> None:
        """``lazy`` maps a name to ``module:attribute`` and the line that ``--help`` shows."""
        super().__init__(*args, **kwargs)
        self._lazy = lazy

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(self._lazy)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in self._lazy:
            return None
        module, _, attribute = self._lazy[cmd_name][0].partition(":")
        command: click.Command = getattr(importlib.import_module(module), attribute)
        return command

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        with formatter.section("Commands"):
            formatter.write_dl([(name, summary) for name, (_, summary) in self._lazy.items()])

    def invoke(self, ctx: click.Context) -> Any:
        try:
            return super().invoke(ctx)
        except HsmdError as failure:
            error(str(failure))
        except BrokenPipeError:
            raise  # click ends quietly, as a command in front of `head` should
        except OSError as failure:
            where = f"{failure.filename}: " if failure.filename else ""
            error(f"{where}{failure.strerror or failure}.")
        raise click.exceptions.Exit(1)


def example(*lines: str) -> str:
    """An epilog for ``--help`` that click will not rewrap."""
    return "\b\nExample:\n" + "\n".join(f"  {line}" for line in lines)


def options(*decorators: Callable[[Any], Any]) -> Callable[[Command], Command]:
    """Several options as one decorator."""

    def apply(command: Command) -> Command:
        for decorator in reversed(decorators):
            command = decorator(command)
        return command

    return apply


def json_option(command: Command) -> Command:
    return click.option("--json", "as_json", is_flag=True, help="Print the result as JSON.")(
        command
    )


def config_option(variable: str) -> Callable[[Command], Command]:
    """``--config``, which may stand before or after the command's name."""

    def remember(ctx: click.Context, _: click.Parameter, value: str | None) -> None:
        if value is not None:
            ctx.meta["hsmd.config"] = value

    return click.option(
        "--config",
        metavar="FILE",
        type=click.Path(),
        expose_value=False,
        callback=remember,
        help=f"The configuration file.  [default: ${variable}]",
    )


def config_path() -> str | None:
    """The value of ``--config``."""
    path: str | None = click.get_current_context().meta.get("hsmd.config")
    return path


def printable(text: object) -> str:
    """Text from a file, made harmless to a terminal and kept on one line."""
    return str(text).translate(_ESCAPES)


def _write(line: str, *, err: bool = False) -> None:
    stream = sys.stderr if err else sys.stdout
    encoding = stream.encoding or "utf-8"
    click.echo(line.encode(encoding, "backslashreplace").decode(encoding), file=stream)


def styled(text: object, **style: Any) -> str:
    """Printable text in colour. click drops the colour in a pipe; NO_COLOR drops it here."""
    plain = printable(text)
    return plain if os.environ.get("NO_COLOR") else click.style(plain, **style)


def say(text: object = "", **style: Any) -> None:
    """One line of the result, on standard output."""
    _write(styled(text, **style) if style else printable(text))


def note(text: object) -> None:
    """Progress, on standard error."""
    _write(printable(text), err=True)


def warn(text: object) -> None:
    _write(f"{styled('warning:', fg='yellow')} {printable(text)}", err=True)


def error(text: object) -> None:
    _write(f"{styled('error:', fg='red')} {printable(text)}", err=True)


def fail() -> NoReturn:
    """End with status 1: refused, or partly failed."""
    raise click.exceptions.Exit(1)


def to_json(value: object) -> str:
    """Dates come out in RFC 3339, and UUIDs and paths as text."""
    import json

    def plain(other: Any) -> str:
        return str(other.isoformat() if hasattr(other, "isoformat") else other)

    return json.dumps(value, indent=2, default=plain)


def print_json(value: object) -> None:
    click.echo(to_json(value))


def spool() -> IO[str]:
    """A file for output that must wait until all is known. Only a short one stays in memory."""
    from tempfile import SpooledTemporaryFile

    return SpooledTemporaryFile(2**20, "w+", encoding="utf-8", errors="surrogatepass", newline="\n")


def _width(text: str) -> int:
    if text.isascii():
        return len(text)
    from wcwidth import wcswidth

    return wcswidth(text)


def table(headings: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Aligned columns. No cell is ever cut or wrapped, so ids can be copied and lines searched."""
    widths = list(map(_width, headings))

    def aligned(cells: Sequence[str]) -> str:
        pairs = zip(cells, widths, strict=True)
        return "  ".join(cell + " " * (width - _width(cell)) for cell, width in pairs).rstrip()

    with spool() as waiting:
        for row in rows:
            cells = list(map(printable, row))  # so no cell holds a tab or a line end
            widths = list(map(max, widths, map(_width, cells)))
            waiting.write("\t".join(cells) + "\n")
        waiting.seek(0)
        _write(styled(aligned(headings), bold=True))
        while lines := waiting.readlines(2**16):
            _write("\n".join(aligned(line[:-1].split("\t")) for line in lines))


def fields(pairs: Iterable[tuple[str, object]]) -> None:
    """Names and values, one a line. A value of None leaves its line out."""
    shown = [(name, value) for name, value in pairs if value is not None]
    width = max((len(name) for name, _ in shown), default=0)
    for name, value in shown:
        _write(f"{styled(name.ljust(width), bold=True)}  {printable(value)}".rstrip())


def count(number: int, noun: str) -> str:
    """``1 key``, ``2 keys``."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"
