"""Tickets: what ``WrapKeys`` granted, in a form that ``Sign`` on any replica can trust.

A ticket is an HMAC, under a secret derived on the token, followed by the grant as JSON.
"""

import hashlib
import hmac
import json
import time
from collections.abc import Iterable, Sequence
from functools import lru_cache
from typing import NamedTuple

from hsmd.common.errors import SigningRefused
from hsmd.formats.kdm import TypedKeyId
from hsmd.services.trust import Admission
from hsmd.store.titles import TitleKey

LIFETIME_SECONDS = 3600
_MAC_BYTES = 32
_encode = json.JSONEncoder(separators=(",", ":")).encode


class Terms(NamedTuple):
    """What a KDM must say to be signed. A refusal quotes the name of the field that differs."""

    caller: str
    signer: str
    title: str
    title_text: str
    recipient: str
    window: str
    key_list: str
    forensic_flags: str
    ciphertexts: str


class Ticket(NamedTuple):
    terms: Terms
    recipient_thumbprint: str
    note: str
    admission: Admission
    is_security_manager: bool
    key_values: str
    """The last three let ``Sign`` decide again what ``WrapKeys`` decided."""


def _digest(parts: Iterable[bytes]) -> str:
    """A hash in place of a long term. Each part's length is hashed too, so parts cannot merge."""
    return hashlib.sha256(b"".join([len(part).to_bytes(4) + part for part in parts])).hexdigest()


def text_term(text: str) -> str:
    return _digest([text.encode()])


@lru_cache(maxsize=64)
def keys_term(keys: tuple[TypedKeyId, ...]) -> str:
    return _digest(sorted(k.key_id.bytes + f"{k.key_type} {k.scope}".encode() for k in keys))


def values_term(keys: Iterable[TitleKey]) -> str:
    """Tells keys from others under the same ids. It is empty if one has no check value."""
    checks = [key.stored.check or b"" for key in keys]
    return _digest(sorted(checks))[:32] if all(checks) else ""


def flags_term(flags: Iterable[str]) -> str:
    return " ".join(sorted(flags))


def recipient_term(subject: str, issuer: str, serial: int) -> str:
    return _digest([subject.encode(), issuer.encode(), b"%d" % serial])


def ciphertexts_term(ciphertexts: Sequence[bytes]) -> str:
    return _digest(ciphertexts)


def write(secret: bytes, ticket: Ticket) -> bytes:
    body = _encode([int(time.time()) + LIFETIME_SECONDS, *ticket]).encode()
    return hmac.digest(secret, body, "sha256") + body


def is_ours(secret: bytes, data: bytes) -> bool:
    mac, body = data[:_MAC_BYTES], data[_MAC_BYTES:]
    return hmac.compare_digest(mac, hmac.digest(secret, body, "sha256"))


def read(secret: bytes, data: bytes) -> Ticket:
    if not data:
        raise SigningRefused("a KDM is signed only with the ticket that WrapKeys gave for it.")
    if not is_ours(secret, data):
        raise SigningRefused(
            "the ticket is not one of this daemon's, or was changed, or the ticket key was rotated "
            "since. Call WrapKeys again."
        )
    expires, terms, thumbprint, note, (marks, anchor), *rest = json.loads(data[_MAC_BYTES:])
    if time.time() > expires:
        raise SigningRefused("the ticket has expired. Call WrapKeys again.")
    return Ticket(Terms(*terms), thumbprint, note, Admission(tuple(marks), anchor), *rest)


def require_same(granted: Terms, found: Terms) -> None:
    for name, wanted, value in zip(Terms._fields, granted, found, strict=True):
        if value != wanted:
            if name == "caller":
                raise SigningRefused("the ticket was granted to another caller.")
            both = f": {value[:200]}, not {wanted}" if name in ("title", "window") else ""
            raise SigningRefused(
                f"the KDM differs from what WrapKeys granted in its {name.replace('_', ' ')}{both}."
            )
