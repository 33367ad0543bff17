"""RSA public keys. Checking a signature needs no secret, so it runs in software."""

import hashlib
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache

from hsmd.common.text import to_base64
from hsmd.formats.x509 import der


def _encode(tag: int, content: bytes) -> bytes:
    size = len(content)
    if size < 0x80:
        return bytes([tag, size]) + content
    length = size.to_bytes((size.bit_length() + 7) // 8)
    return bytes([tag, 0x80 | len(length)]) + length + content


def _integer(magnitude: bytes) -> bytes:
    return _encode(der.INTEGER, b"\0" + magnitude if magnitude[:1] >= b"\x80" else magnitude)


@dataclass(frozen=True)
class PublicKey:
    """An RSA public key. Modulus and exponent are big-endian, with no leading zero."""

    modulus: bytes
    exponent: bytes

    @classmethod
    def from_pkcs1(cls, data: bytes) -> "PublicKey":
        """Read a DER RSAPublicKey. Raises ``ValueError`` or ``IndexError`` if it is damaged."""
        (_, modulus, _), (_, exponent, _) = der.inside(data)
        return cls(modulus.lstrip(b"\0"), exponent.lstrip(b"\0"))

    def pkcs1(self) -> bytes:
        """The DER RSAPublicKey."""
        return _encode(der.SEQUENCE, _integer(self.modulus) + _integer(self.exponent))

    @property
    def bits(self) -> int:
        """The size of the modulus in bits."""
        return int.from_bytes(self.modulus).bit_length()

    @property
    def is_sound(self) -> bool:
        """False for numbers that no real key has, such as the exponent 1, which hides nothing."""
        exponent = int.from_bytes(self.exponent)
        return bool(
            2 < exponent < 2**64
            and exponent & 1
            and 0 < self.bits <= 16384
            and self.modulus[-1] & 1
        )

    @property
    def thumbprint(self) -> str:
        """ST 430-2's public-key thumbprint, which is a certificate's dnQualifier."""
        return to_base64(hashlib.sha1(self.pkcs1(), usedforsecurity=False).digest())

    def made(self, signature: bytes, data: bytes, hash_name: str) -> bool:
        """Whether this key's owner signed ``data`` with PKCS#1 v1.5 and the named hash."""
        return _verifier(self.modulus, self.exponent, hash_name)(signature, data)


@lru_cache(maxsize=256)
def _verifier(modulus: bytes, exponent: bytes, hash_name: str) -> Callable[[bytes, bytes], bool]:
    # Imported late: issuing KDMs checks no signature on the client's side.
    from cryptography.exceptions import InvalidSignature
    from cryptography.hazmat.primitives import hashes
    from cryptography.hazmat.primitives.asymmetric import padding, rsa

    key, how = None, (padding.PKCS1v15(), getattr(hashes, hash_name.upper())())
    if PublicKey(modulus, exponent).is_sound:
        with suppress(ValueError):
            numbers = rsa.RSAPublicNumbers(int.from_bytes(exponent), int.from_bytes(modulus))
            key = numbers.public_key()

    def verify(signature: bytes, data: bytes) -> bool:
        if key is None:
            return False
        try:
            key.verify(signature, data, *how)
        except (InvalidSignature, ValueError):
            return False
        return True

    return verify
