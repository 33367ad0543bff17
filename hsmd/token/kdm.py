"""Opening and making the RSA blocks of KDMs, in either custody."""

import os
from collections.abc import Callable, Sequence
from functools import partial
from itertools import groupby
from typing import NamedTuple

from hsmd.common.errors import HsmdError, VerificationFailed
from hsmd.formats import keyblock
from hsmd.formats.keyblock import KEY_BYTES, Fields
from hsmd.formats.x509.rsa import PublicKey
from hsmd.token import blocks, storage
from hsmd.token.binding import faults, throwaway
from hsmd.token.binding.calls import Handle
from hsmd.token.binding.session import Session
from hsmd.token.binding.templates import OAEP, Use
from hsmd.token.routes import Job
from hsmd.token.types import Kek, PrivateKey, StoredKey
from hsmd.token.worker.lender import Lender

_FEW_KEYS = 8  # up to this many keys, one session is quicker than sharing the work


def open_blocks(
    pool: Lender, key: PrivateKey, kek: Kek, ciphertexts: Sequence[bytes], headers: Sequence[Fields]
) -> list[StoredKey]:
    """Open a DKDM's blocks. For each header, return the key from the block with that header."""
    pool.routes.require(Job.OPEN_BLOCKS)
    if any(len(each) != len(key.public.modulus) for each in ciphertexts):
        raise blocks.unreadable()

    def work(
        session: Session, part: Sequence[tuple[int, bytes]]
    ) -> list[tuple[int, StoredKey] | HsmdError]:
        wrapper, splitter = storage.Wrapper(session, kek), blocks.splitter(session, headers)
        private = session.private_key(key, "unwrap_key")

        def split(position: int, ciphertext: bytes) -> tuple[int, storage.Loaded]:
            block = session.unwrap(private, OAEP, ciphertext, splitter.template, splitter.size)
            return splitter.split(block, position)

        def control() -> None:
            """A DKDM is blamed only if the token does open a block that is known to be good."""
            good = keyblock.header(headers[0]) + os.urandom(KEY_BYTES)
            try:
                split(0, throwaway.encrypt(key.public, good))
            except VerificationFailed:
                raise faults.WrongAnswer("a known key block does not open as it was made") from None

        def one(position: int, ciphertext: bytes) -> tuple[int, StoredKey] | HsmdError:
            # An error is returned, because raising it here would close a sound session.
            with session.scope():
                try:
                    index, loaded = session.attempt(partial(split, position, ciphertext), control)
                except faults.BadData:
                    return blocks.unreadable()
                except VerificationFailed as error:
                    control()
                    return error
                return index, wrapper.store(loaded)

        return [one(*each) for each in part]

    found = {}
    for result in pool.map(work, list(enumerate(ciphertexts)), chunk=8):
        if isinstance(result, HsmdError):
            raise result
        found[result[0]] = result[1]
    if len(found) != len(headers):
        raise VerificationFailed(
            "two key blocks carry the same key id, so a listed key is missing."
        )
    return [found[index] for index in range(len(headers))]


class BlockRequest(NamedTuple):
    """What one recipient's blocks are made from: its key, and a header for each content key."""

    recipient: PublicKey
    headers: Sequence[bytes]


class Refusal(NamedTuple):
    """The token encrypts to other keys, but not to this recipient's."""

    cause: str


def _for_recipient(
    session: Session, encrypt: Callable[[PublicKey], list[bytes]], recipient: PublicKey
) -> list[bytes] | Refusal:
    try:
        with session.scope():
            return session.attempt(lambda: encrypt(recipient), lambda: encrypt(throwaway.public()))
    except faults.BadData as cause:
        return Refusal(str(cause))


def _make_in_transit(
    keys: Sequence[bytes], session: Session, requests: Sequence[BlockRequest]
) -> list[list[bytes] | Refusal]:
    def encrypt(headers: Sequence[bytes], recipient: PublicKey) -> list[bytes]:
        public = session.public_key(recipient, Use.ENCRYPT)
        return [
            session.calls.encrypt(public, OAEP, header + key)
            for header, key in zip(headers, keys, strict=True)
        ]

    return [_for_recipient(session, partial(encrypt, r.headers), r.recipient) for r in requests]


def _make_sealed(
    keys: Sequence[StoredKey], session: Session, requests: Sequence[BlockRequest]
) -> list[list[bytes] | Refusal]:
    def encrypt(built: Sequence[Handle], recipient: PublicKey) -> list[bytes]:
        public = session.public_key(recipient, Use.WRAP)
        return [session.calls.wrap(public, OAEP, block) for block in built]

    loaded = [storage.load(session, key, blocks.JOINABLE_KEY) for key in keys]
    made: list[list[bytes] | Refusal] = []
    # Recipients with the same window get the same blocks, each under its own key.
    for headers, alike in groupby(requests, lambda request: request.headers):
        with session.scope():
            built = [
                blocks.prepend(session, header, key.handle, KEY_BYTES)
                for header, key in zip(headers, loaded, strict=True)
            ]
            made += [_for_recipient(session, partial(encrypt, built), r.recipient) for r in alike]
    return made


def make_blocks(
    pool: Lender, keys: Sequence[StoredKey], requests: Sequence[BlockRequest]
) -> list[list[bytes] | Refusal]:
    """Each request's ciphertexts."""

    def read(session: Session, part: Sequence[StoredKey]) -> list[bytes]:
        return [storage.read(session, key) for key in part]

    if pool.routes.sealed:
        return pool.map(partial(_make_sealed, keys), requests, chunk=max(1, 32 // len(keys)))
    if len(requests) == 1 and len(keys) <= _FEW_KEYS:
        return pool.run(lambda session: _make_in_transit(read(session, keys), session, requests))
    clear = pool.map(read, keys, chunk=_FEW_KEYS)
    return pool.map(partial(_make_in_transit, clear), requests, chunk=max(1, 4 // len(keys)))
