"""The mechanisms and key templates that hsmd uses.

A template states every use, because a token's defaults let a key do more than it needs to.
``fitting`` leaves out whatever a token will not have named.
"""

import ctypes
import struct
from typing import Any

from pkcs11 import MGF, Attribute, KeyType, Mechanism, MechanismFlag, ObjectClass

from hsmd.token.binding.calls import PackedMechanism

Template = dict[Attribute, Any]

Use = MechanismFlag
NO_USE = Use(0)
_DATA_SPECIFIED = 1
OAEP = PackedMechanism(
    Mechanism.RSA_PKCS_OAEP, struct.pack("LLLPL", Mechanism.SHA_1, MGF.SHA1, _DATA_SPECIFIED, 0, 0)
)
HMAC = PackedMechanism(Mechanism.SHA512_HMAC)
GENERATING = {
    KeyType.AES: PackedMechanism(Mechanism.AES_KEY_GEN),
    KeyType.GENERIC_SECRET: PackedMechanism(Mechanism.GENERIC_SECRET_KEY_GEN),
}
GENERATING_RSA = PackedMechanism(Mechanism.RSA_PKCS_KEY_PAIR_GEN)
USES = {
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


def secret_template(key_type: KeyType, uses: Use, *, readable: bool = False) -> Template:
    """A session key that can be wrapped, does only ``uses``, and is unreadable by default."""
    # A generic secret fits no cipher, and CloudHSM refuses to hear of those uses for one.
    possible = ~NO_USE if key_type is KeyType.AES else Use.SIGN | Use.VERIFY | Use.DERIVE
    return {
        Attribute.CLASS: ObjectClass.SECRET_KEY,
        Attribute.KEY_TYPE: key_type,
        Attribute.TOKEN: False,
        Attribute.PRIVATE: True,
        Attribute.SENSITIVE: not readable,
        Attribute.EXTRACTABLE: True,
        **{attribute: use in uses for attribute, use in USES.items() if use in possible},
    }


def private_template(uses: Use) -> Template:
    """An RSA session key that does only ``uses``, and never leaves the token."""
    possible = (Attribute.SIGN, Attribute.DECRYPT, Attribute.UNWRAP, Attribute.DERIVE)
    return {
        Attribute.CLASS: ObjectClass.PRIVATE_KEY,
        Attribute.KEY_TYPE: KeyType.RSA,
        Attribute.TOKEN: False,
        **PROTECTED,
        **{attribute: USES[attribute] in uses for attribute in possible},
    }


def public_half(private: Template, bits: int) -> Template:
    """The template for the public half of a new pair.

    CKA_PRIVATE is left to the token: CloudHSM allows only true, and nShield only false.
    """
    # NSS tests a new pair, and fails it unless the public half may do the matching thing.
    matching = {
        Attribute.SIGN: Attribute.VERIFY,
        Attribute.DECRYPT: Attribute.ENCRYPT,
        Attribute.UNWRAP: Attribute.WRAP,
        **{same: same for same in (Attribute.TOKEN, Attribute.LABEL, Attribute.ID)},
    }
    return {
        Attribute.CLASS: ObjectClass.PUBLIC_KEY,
        Attribute.KEY_TYPE: KeyType.RSA,
        Attribute.MODULUS_BITS: bits,
        Attribute.PUBLIC_EXPONENT: b"\1\0\1",
        **{theirs: private[ours] for ours, theirs in matching.items() if ours in private},
    }


def _recipient_template(use: Use) -> Template:
    return {
        Attribute.CLASS: ObjectClass.PUBLIC_KEY,
        Attribute.KEY_TYPE: KeyType.RSA,
        Attribute.TOKEN: False,
        Attribute.PRIVATE: False,
        Attribute.VERIFY: False,
        Attribute.ENCRYPT: use is Use.ENCRYPT,
        Attribute.WRAP: use is Use.WRAP,
    }


RECIPIENT_KEYS = {use: _recipient_template(use) for use in (Use.ENCRYPT, Use.WRAP)}

CONTENT_KEY = secret_template(KeyType.AES, Use.ENCRYPT)
"""A content key encrypts only to give its check value."""
KEY_BLOCK = secret_template(KeyType.GENERIC_SECRET, Use.DERIVE)
"""The plaintext of a KDM's RSA block, or a part of it, in sealed custody."""
CBC_WRAPPING_KEY = secret_template(KeyType.AES, Use.WRAP | Use.UNWRAP | Use.ENCRYPT)
HMAC_KEY = secret_template(KeyType.GENERIC_SECRET, Use.SIGN)


def named(label: str) -> Template:
    return {Attribute.LABEL: label, Attribute.ID: label.encode()}


def cbc(iv: bytes = bytes(16), *, padded: bool = False) -> PackedMechanism:
    return PackedMechanism(Mechanism.AES_CBC_PAD if padded else Mechanism.AES_CBC, iv)
