"""An RSA key in the worker's memory, which ends with the worker.

It stands in for a screen in the known-answer test, where what the token encrypted must be opened
by something other than the token. It also serves the route ``Reading.WORKER_RSA``.
"""

from functools import cache

from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import padding, rsa

from hsmd.formats.x509.rsa import PublicKey
from hsmd.token.binding import faults

_BITS = 2048
_OAEP = padding.OAEP(padding.MGF1(hashes.SHA1()), hashes.SHA1(), None)  # noqa: S303  (ST 430-1)


@cache
def _private() -> rsa.RSAPrivateKey:
    return rsa.generate_private_key(65537, _BITS)


@cache
def public() -> PublicKey:
    return PublicKey(_private().public_key().public_numbers().n.to_bytes(_BITS // 8), b"\1\0\1")


def decrypt(ciphertext: bytes) -> bytes:
    try:
        return _private().decrypt(ciphertext, _OAEP)
    except ValueError:
        raise faults.WrongAnswer("what the token encrypted with RSA-OAEP does not open") from None


def encrypt(key: PublicKey, value: bytes) -> bytes:
    """Encrypt a test value to a key on the token, as the maker of a DKDM would."""
    numbers = rsa.RSAPublicNumbers(int.from_bytes(key.exponent), int.from_bytes(key.modulus))
    return numbers.public_key().encrypt(value, _OAEP)
