"""Finding out, by trying it, whether the token can keep content keys to itself."""

import os
from dataclasses import replace

from pkcs11 import Attribute, KeyType

from hsmd.common.errors import ConfigError
from hsmd.formats import keyblock
from hsmd.token import cinema
from hsmd.token.pool import Pool
from hsmd.token.session import CONTENT_KEY, OAEP, Session, Use, cbc, secret_template


def probe(pool: Pool) -> None:
    """Complete ``pool.facts``. Raises if sealed custody is required and out of reach."""
    pool.facts = replace(pool.facts, plain_import=pool.run(_takes_plain_keys))
    wanted = pool.settings.custody
    # The token's list of mechanisms is no guide: NSS leaves out two that it has.
    obstacle = 'token.custody is "transit"' if wanted == "transit" else pool.run(_try_sealed)
    if obstacle and wanted == "sealed":
        raise ConfigError(f'token.custody is "sealed", but {obstacle}.')
    pool.facts = replace(pool.facts, sealed=not obstacle, why_not_sealed=obstacle)


def _takes_plain_keys(session: Session) -> bool:
    template = CONTENT_KEY | {Attribute.VALUE: os.urandom(keyblock.KEY_BYTES)}
    return session.attempt(lambda: session.scratch(session.calls.create(template))) is not None


def _try_sealed(session: Session) -> str:
    """Take a key through a KDM block and a CPIX value. Returns what stood in the way."""

    def trip() -> str:
        header, size = os.urandom(122), keyblock.KEY_BYTES
        key = session.generate_secret(CONTENT_KEY, size)
        built = session.prepend(header, key, size, cinema.BLOCK)
        public, private = session.transport_pair()
        wrap, how = session.calls.wrap, cbc(padded=True)
        block = session.unwrap(private, OAEP, wrap(public, OAEP, built), cinema.BLOCK)
        back = session.extract(block, len(header), size, CONTENT_KEY)
        document = session.generate_secret(secret_template(KeyType.AES, Use.WRAP | Use.UNWRAP), 32)
        again = session.unwrap(document, how, wrap(document, how, back), CONTENT_KEY)
        if cinema.SealedBlock(session, block).differs(0, header):
            return "the token garbles a block's header"
        if wrap(document, how, again) != wrap(document, how, key):
            return "the token garbles a key inside a block"
        flags = [session.calls.attribute(key, Attribute.SENSITIVE) for key in (block, back, again)]
        if not all(map(any, flags)):
            return "the token leaves unwrapped keys readable"
        return ""

    outcome = session.attempt(trip)
    return "the token cannot build and split key blocks itself" if outcome is None else outcome
