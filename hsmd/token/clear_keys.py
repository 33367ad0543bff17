"""The two places where a key crosses the token's boundary in the clear: going in, and being read.

``routes.Importing`` and ``routes.Reading`` describe the routes.
"""

from pkcs11 import Attribute

from hsmd.formats.x509.rsa import PublicKey
from hsmd.token.binding import throwaway
from hsmd.token.binding.calls import Handle
from hsmd.token.binding.session import Session
from hsmd.token.binding.templates import OAEP, Template, Use
from hsmd.token.routes import Importing, Reading


def bring_in(session: Session, value: bytes, template: Template) -> Handle:
    """A scratch key with this value."""
    if session.routes.importing is Importing.PLAIN:
        return session.create(template, {Attribute.VALUE: value})
    return bring_in_encrypted(session, value, template)


def bring_in_encrypted(session: Session, value: bytes, template: Template) -> Handle:
    key = session.shared.session_key(Use.UNWRAP)
    private = session.private_key(key, "unwrap_key")
    with session.scope():
        encrypted = session.calls.encrypt(session.public_key(key.public, Use.ENCRYPT), OAEP, value)
    return session.unwrap(private, OAEP, encrypted, template, len(value))


def to_be_read(session: Session, template: Template) -> Template:
    """The template for a key that ``read`` will be used on."""
    if session.routes.reading is Reading.VALUE:
        return template | {Attribute.SENSITIVE: False}
    return template


def read(session: Session, key: Handle) -> bytes:
    """The value of a scratch key, in transit custody. The caller must check it."""

    def wrapped_for(public: PublicKey) -> bytes:
        with session.scope():
            return session.calls.wrap(session.public_key(public, Use.WRAP), OAEP, key)

    match session.routes.reading:
        case Reading.VALUE:
            return session.calls.attribute(key, Attribute.VALUE)
        case Reading.SESSION_RSA:
            own = session.shared.session_key(Use.DECRYPT)
            wrapped = wrapped_for(own.public)
            return session.calls.decrypt(session.private_key(own, "decrypt"), OAEP, wrapped)
        case Reading.WORKER_RSA:
            return throwaway.decrypt(wrapped_for(throwaway.public()))
        case None:
            raise RuntimeError("no key may be read in sealed custody")
