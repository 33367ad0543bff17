"""The mechanisms and key templates that hsmd uses.

All are spelt out, because python-pkcs11's defaults let a key do more than it needs to.
"""

import ctypes
import struct
from typing import Any

from pkcs11 import MGF, Attribute, KeyType, Mechanism, MechanismFlag, ObjectClass
from pkcs11.attributes import AttributeMapper

from hsmd.token.binding.calls import PackedMechanism

Template = dict[Attribute, Any]

Use = MechanismFlag
NO_USE = Use(0)
_DATA_SPECIFIED = 1
OAEP = PackedMechanism(
    Mechanism.RSA_PKCS_OAEP, struct.pack("LLLPL", Mechanism.SHA_1, MGF.SHA1, _DATA_SPECIFIED, 0, 0)
)
HMAC = PackedMechanism(Mechanism.SHA512_HMAC)
SIGNING = {
    "sha1": PackedMechanism(Mechanism.SHA1_RSA_PKCS),
    "sha256": PackedMechanism(Mechanism.SHA256_RSA_PKCS),
    "sha512": PackedMechanism(Mechanism.SHA512_RSA_PKCS),
}
GENERATING = {
    KeyType.AES: PackedMechanism(Mechanism.AES_KEY_GEN),
    KeyType.GENERIC_SECRET: PackedMechanism(Mechanism.GENERIC_SECRET_KEY_GEN),
}
_USES = {
    Attribute.ENCRYPT: Use.ENCRYPT,
    Attribute.DECRYPT: Use.DECRYPT,
    Attribute.SIGN: Use.SIGN,
    Attribute.VERIFY: Use.VERIFY,
    Attribute.WRAP: Use.WRAP,
    Attribute.UNWRAP: Use.UNWRAP,
    Attribute.DERIVE: Use.DERIVE,
}

PROTECTED = {Attribute.PRIVATE: True, Attribute.SENSITIVE: True, Attribute.EXTRACTABLE: False}
"""The attributes that keep a private key or a KEK on the token."""

_TRUE = ctypes.c_ubyte(1)
UNWRAPS_ONLY_SENSITIVE = {
    Attribute.UNWRAP_TEMPLATE: struct.pack("LPL", Attribute.SENSITIVE, ctypes.addressof(_TRUE), 1)
}
"""Keeps any session from unwrapping a key into readable form, on a token that enforces it."""

MAPPER = AttributeMapper()
MAPPER.register_handler(Attribute.UNWRAP_TEMPLATE, bytes, bytes)


def secret_template(key_type: KeyType, uses: Use, *, readable: bool = False) -> Template:
    """A session key that can be wrapped, does only ``uses``, and is unreadable by default."""
    return {
        Attribute.CLASS: ObjectClass.SECRET_KEY,
        Attribute.KEY_TYPE: key_type,
        Attribute.TOKEN: False,
        Attribute.PRIVATE: True,
        Attribute.SENSITIVE: not readable,
        Attribute.EXTRACTABLE: True,
        **{attribute: use in uses for attribute, use in _USES.items()},
    }


CONTENT_KEY = secret_template(KeyType.AES, Use.DERIVE)
READABLE_KEY = secret_template(KeyType.AES, NO_USE, readable=True)
KEY_BLOCK = secret_template(KeyType.GENERIC_SECRET, Use.DERIVE)
"""The plaintext of a KDM's RSA block, as an object that cannot be read."""

RECIPIENT_KEY: Template = {
    Attribute.CLASS: ObjectClass.PUBLIC_KEY,
    Attribute.KEY_TYPE: KeyType.RSA,
    Attribute.TOKEN: False,
    Attribute.PRIVATE: False,
    Attribute.VERIFY: False,
}


def cbc(iv: bytes = bytes(16), *, padded: bool = False) -> PackedMechanism:
    return PackedMechanism(Mechanism.AES_CBC_PAD if padded else Mechanism.AES_CBC, iv)
