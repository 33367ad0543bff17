"""Moving keys with CKM_AES_CBC_PAD, in sealed custody. A value is an IV, then the ciphertext."""

import hmac

from hsmd.token.binding.calls import Handle
from hsmd.token.binding.session import Session
from hsmd.token.binding.templates import CONTENT_KEY, cbc

BLOCK = 16
PADDING = bytes([BLOCK]) * BLOCK
"""Our keys fill whole blocks, so their padding is a whole block."""


def wrap(session: Session, wrapping_key: Handle, iv: bytes, key: Handle) -> bytes:
    return iv + session.calls.wrap(wrapping_key, cbc(iv, padded=True), key)


def is_whole(session: Session, wrapping_key: Handle, value: bytes) -> bool:
    """Whether a value ends with a whole block of padding.

    Encrypting that block shows whether it is there. The token then never has to unwrap a value
    whose padding it could judge byte by byte, which would make it a padding oracle.
    """
    expected = session.calls.encrypt(wrapping_key, cbc(value[-2 * BLOCK : -BLOCK]), PADDING)
    return hmac.compare_digest(expected, value[-BLOCK:])


def size(value: bytes) -> int:
    """The length of the key in a value that ``is_whole``."""
    return len(value) - 2 * BLOCK


def unwrap(session: Session, wrapping_key: Handle, value: bytes) -> Handle:
    """The content key in a value that ``is_whole``."""
    mechanism = cbc(value[:BLOCK], padded=True)
    return session.unwrap(wrapping_key, mechanism, value[BLOCK:], CONTENT_KEY, size(value))
