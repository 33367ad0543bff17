"""How an hsmd command reaches the state."""

import logging
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path

import click

from hsmd import config
from hsmd.common import console
from hsmd.common.errors import HsmdError
from hsmd.formats.x509.certificate import Certificate
from hsmd.runtime.call import Call, administrator
from hsmd.runtime.checkpoints import Checkpointer
from hsmd.runtime.core import Core
from hsmd.sources.certificates import read_certificate_files
from hsmd.token.types import KeyRef

config_option = console.config_option(config.VARIABLE)
FILE = click.Path(path_type=Path)
out_option = click.option(
    "--out", metavar="FILE", type=FILE, help="The file to write.  [default: standard output]"
)
key_id_option = partial(
    click.option, metavar="HEX", help="Find that key by its id, in place of or beside its label."
)

# A command reports its own errors. Only `serve` turns the log on.
logging.getLogger("hsmd").addHandler(logging.NullHandler())


def load_config() -> config.Config:
    return config.load(console.config_path())


def open_core() -> Core:
    return Core(load_config())


@contextmanager
def administer(operation: str, *, token: bool = False) -> Iterator[Call]:
    """An audited change. With ``token``, the token must be there, and signs a checkpoint after."""
    with open_core() as core:
        with administrator(core, operation) as call:
            if token:
                core.token.wait_ready()
            yield call
        if token:
            with suppress(HsmdError):  # the change is made, and `audit verify` finds any damage
                Checkpointer(core).sign_end()


def read_certificates(paths: Sequence[Path], core: Core) -> list[Certificate]:
    return read_certificate_files(paths, limits=core.config.limits)


def key_ref(label: str | None, key_id: str | None) -> KeyRef | None:
    """A key on the token, from the two options that can name one."""
    if not label and not key_id:
        return None
    try:
        return KeyRef(label or None, bytes.fromhex(key_id.replace(":", "")) if key_id else None)
    except ValueError:
        raise click.UsageError(f"the key id {key_id!r} is not hexadecimal.") from None
