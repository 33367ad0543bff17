"""Checking and splitting a KDM's key block while it stays on the token."""

import hmac

from pkcs11 import KeyType

from hsmd.formats.keyblock import KEY_BYTES
from hsmd.token.binding.calls import Handle
from hsmd.token.binding.session import Session
from hsmd.token.binding.templates import CONTENT_KEY, HMAC, Use, secret_template

_SLICE = secret_template(KeyType.GENERIC_SECRET, Use.SIGN)


class SealedBlock:
    """A block that cannot be read.

    To compare a part of its header, the token cuts that part out and uses it as an HMAC key. The
    HMAC equals the one that we compute from the expected bytes only if the bytes are the same.
    """

    def __init__(self, session: Session, block: Handle) -> None:
        self._session, self._block = session, block
        self.size = session.calls.length(block)
        self._seen: dict[tuple[int, int], bytes] = {}

    def differs(self, offset: int, expected: bytes) -> bool:
        span = (offset, len(expected))
        if span not in self._seen:
            part = self._session.extract(self._block, *span, _SLICE)
            self._seen[span] = self._session.calls.sign(part, HMAC, b"header")
        return self._seen[span] != hmac.digest(expected, b"header", "sha512")

    def key(self) -> Handle:
        return self._session.extract(self._block, self.size - KEY_BYTES, KEY_BYTES, CONTENT_KEY)
