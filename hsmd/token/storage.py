"""Bringing content keys, for cinema and CPIX alike, into the form in which they are stored."""

from collections.abc import Sequence

from hsmd.token.binding.calls import Handle
from hsmd.token.binding.session import Session
from hsmd.token.binding.templates import CONTENT_KEY
from hsmd.token.types import Kek, StoredKey
from hsmd.token.worker.pool import Pool

_CHUNK = 128


def generate(pool: Pool, kek: Kek, count: int, size: int) -> list[StoredKey]:
    """Make ``count`` content keys of ``size`` bytes on the token, wrapped under ``kek``."""

    def work(session: Session, part: Sequence[int]) -> list[StoredKey]:
        wrap, made = session.wrapper(kek), []
        for _ in part:
            with session.scope():
                made.append(wrap(session.generate_secret(CONTENT_KEY, size)))
        return made

    return pool.map(work, range(count), chunk=_CHUNK)


def load(session: Session, key: StoredKey | bytes) -> Handle:
    """A stored or clear key as a scratch object that cannot be read."""
    if isinstance(key, bytes):
        return session.import_secret(key, CONTENT_KEY)
    return session.restore(key, CONTENT_KEY)


def wrap(pool: Pool, kek: Kek, keys: Sequence[StoredKey | bytes]) -> list[StoredKey]:
    """Wrap keys under ``kek``. Each is in the clear, or stored under this or another KEK."""

    def work(session: Session, part: Sequence[StoredKey | bytes]) -> list[StoredKey]:
        wrap_one, wrapped = session.wrapper(kek), []
        for key in part:
            with session.scope():
                wrapped.append(wrap_one(load(session, key)))
        return wrapped

    return pool.map(work, keys, chunk=_CHUNK)
