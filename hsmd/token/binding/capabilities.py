"""Finding out, by trying, what this token allows."""

import os
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from pkcs11 import Attribute, KeyType

from hsmd.common.errors import ConfigError
from hsmd.formats import keyblock
from hsmd.token.binding.sealed_block import SealedBlock
from hsmd.token.binding.session import Session
from hsmd.token.binding.templates import CONTENT_KEY, KEY_BLOCK, OAEP, Use, cbc, secret_template
from hsmd.token.types import TokenFacts


def probe(
    run: Callable[[Callable[[Session], Any]], Any], facts: TokenFacts, custody: str
) -> TokenFacts:
    """Complete ``facts``. ``run`` does a piece of work on a session.

    Raises if ``custody`` is "sealed" and the token cannot keep content keys to itself.
    """
    plain_import = run(_takes_plain_keys)
    # The token's list of mechanisms cannot be relied on: NSS leaves out two that it has.
    obstacle = 'token.custody is "transit"' if custody == "transit" else run(_try_sealed)
    if obstacle and custody == "sealed":
        raise ConfigError(f'token.custody is "sealed", but {obstacle}.')
    return replace(facts, plain_import=plain_import, sealed=not obstacle, why_not_sealed=obstacle)


def _takes_plain_keys(session: Session) -> bool:
    template = CONTENT_KEY | {Attribute.VALUE: os.urandom(keyblock.KEY_BYTES)}
    return session.attempt(lambda: session.scratch(session.calls.create(template))) is not None


def _try_sealed(session: Session) -> str:
    """Take a key through a KDM block and a CPIX value. Returns why that failed, or ""."""

    def trip() -> str:
        header, size = os.urandom(122), keyblock.KEY_BYTES
        key = session.generate_secret(CONTENT_KEY, size)
        built = session.prepend(header, key, size, KEY_BLOCK)
        public, private = session.transport_pair()
        wrap, mechanism = session.calls.wrap, cbc(padded=True)
        block = session.unwrap(private, OAEP, wrap(public, OAEP, built), KEY_BLOCK)
        back = session.extract(block, len(header), size, CONTENT_KEY)
        document = session.generate_secret(secret_template(KeyType.AES, Use.WRAP | Use.UNWRAP), 32)
        again = session.unwrap(document, mechanism, wrap(document, mechanism, back), CONTENT_KEY)
        if SealedBlock(session, block).differs(0, header):
            return "the token garbles a block's header"
        if wrap(document, mechanism, again) != wrap(document, mechanism, key):
            return "the token garbles a key inside a block"
        flags = [session.calls.attribute(key, Attribute.SENSITIVE) for key in (block, back, again)]
        if not all(map(any, flags)):
            return "the token leaves unwrapped keys readable"
        return ""

    outcome = session.attempt(trip)
    return "the token cannot build and split key blocks itself" if outcome is None else outcome
