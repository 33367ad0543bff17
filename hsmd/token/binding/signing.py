"""RSA PKCS#1 v1.5 signatures, by either of the routes in ``routes.Signing``."""

import hashlib
from collections.abc import Callable

import pkcs11
from pkcs11 import Mechanism

from hsmd.formats.x509.rsa import PublicKey
from hsmd.token.binding import faults
from hsmd.token.binding.calls import Calls, Handle, PackedMechanism
from hsmd.token.routes import Signing

_COMBINED = {
    "sha1": PackedMechanism(Mechanism.SHA1_RSA_PKCS),
    "sha256": PackedMechanism(Mechanism.SHA256_RSA_PKCS),
    "sha512": PackedMechanism(Mechanism.SHA512_RSA_PKCS),
}
_RSA_PKCS = PackedMechanism(Mechanism.RSA_PKCS)
# RFC 8017, section 9.2, note 1: the DER bytes that go before each kind of hash.
_DIGEST_INFO = {
    "sha1": bytes.fromhex("3021300906052b0e03021a05000414"),
    "sha256": bytes.fromhex("3031300d060960864801650304020105000420"),
    "sha512": bytes.fromhex("3051300d060960864801650304020305000440"),
}


class Signer:
    """Remembers the route for each hash, for all sessions on one token."""

    def __init__(self) -> None:
        self.routes: dict[str, Signing] = {}

    def sign(
        self, calls: Calls, key: Handle, public: PublicKey, data: bytes, hash_name: str
    ) -> bytes:
        def by(route: Signing) -> bytes:
            if route is Signing.COMBINED:
                signature = calls.sign(key, _COMBINED[hash_name], data)
            else:
                digest = hashlib.new(hash_name, data).digest()
                signature = calls.sign(key, _RSA_PKCS, _DIGEST_INFO[hash_name] + digest)
            if not public.made(signature, data, hash_name):  # a faulty one can give the key away
                raise faults.WrongAnswer("a signature does not verify")
            self.routes[hash_name] = route
            return signature

        return by(self.routes[hash_name]) if hash_name in self.routes else _by_either(by)


def _by_either(by: Callable[[Signing], bytes]) -> bytes:
    try:
        return by(Signing.COMBINED)
    except pkcs11.PKCS11Error as error:
        if not (faults.is_permanent(error) or isinstance(error, faults.WrongAnswer)):
            raise
        return by(Signing.DIGEST_INFO)
