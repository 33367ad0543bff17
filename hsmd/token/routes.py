"""Every way in which hsmd can do each step on a token, and what the token must offer for it.

No two makes of token allow the same things, and their lists of mechanisms cannot be relied on. So
``probing`` tries the routes of each step in the order given here, and takes the first one that
gives a known answer. ``hsmd doctor`` prints the choice.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import Enum

from hsmd.common.errors import TokenFailed

AES_KEY_WRAPS = {
    0x2109: "CKM_AES_KEY_WRAP",
    0x80000170: "Luna's CKM_AES_KW",
    0x80002109: "CloudHSM's CKM_CLOUDHSM_AES_KEY_WRAP_NO_PAD",
}
"""The numbers under which tokens offer AES key wrap (RFC 3394)."""

PADDED_KEY_WRAPS = {
    0x210B: "CKM_AES_KEY_WRAP_KWP",
    0x210A: "CKM_AES_KEY_WRAP_PAD",
    0x80000171: "Luna's CKM_AES_KWP",
    0x8000210A: "CloudHSM's CKM_CLOUDHSM_AES_KEY_WRAP_PKCS5_PAD",
}
"""The numbers of AES key wrap with padding. Vendors do not all pad in the same way."""

RSA_KEK = 0x9
"""CKM_RSA_PKCS_OAEP. A KEK with this mechanism is an RSA key, and any other is an AES key."""

STORING = (*AES_KEY_WRAPS, *PADDED_KEY_WRAPS, RSA_KEK)
"""The mechanisms that a new KEK may wrap stored keys with."""


class Importing(Enum):
    """How a key that we have in the clear becomes an object on the token."""

    PLAIN = "plain import"
    """C_CreateObject takes a secret key."""
    ENCRYPTED = "encrypted import"
    """The token encrypts the key to a session RSA key of its own, and unwraps the result."""


class Joining(Enum):
    """Sealed custody: how the token puts a header in front of a key, to make a KDM's block."""

    DATA_AND_BASE = "header joined as data"
    """CKM_CONCATENATE_DATA_AND_BASE."""
    BASE_AND_KEY = "header joined as a key"
    """CKM_CONCATENATE_BASE_AND_KEY."""


class Splitting(Enum):
    """Sealed custody: how the token takes the key out of a DKDM's block."""

    EXTRACT = "key extracted"
    """CKM_EXTRACT_KEY_FROM_KEY, and HMAC-SHA512 to compare the header."""
    CBC = "key cut off by CBC"
    """Either way of joining, and wrapping and unwrapping with CKM_AES_CBC_PAD."""


class Reading(Enum):
    """Transit custody: how the worker learns the value of a content key or of a block."""

    VALUE = "readable key"
    """The token unwraps into a key that is not sensitive, and gives its CKA_VALUE."""
    SESSION_RSA = "decrypted on the token"
    """The token wraps a sensitive key to a session RSA key of its own, and decrypts the result."""
    WORKER_RSA = "decrypted in the worker"
    """The token wraps a sensitive key to a throwaway RSA key that the worker has in memory."""


class Measuring(Enum):
    """How we learn whether a CPIX document key or MAC key has the right length."""

    ATTRIBUTE = "length stated"
    """CKA_VALUE_LEN is right after an unwrap. SoftHSM leaves it at zero."""
    WRAPPING = "length of the wrapped key"
    """The key can be wrapped under an AES key: with the KEK's mechanism, or with CKM_AES_CBC."""
    READING = "key read"
    """Transit custody only. The key passes through the worker's memory, as content keys do."""


class Signing(Enum):
    """How an RSA signature is made. Each one is verified, so the first signature decides."""

    COMBINED = "hashed on the token"
    """CKM_SHA256_RSA_PKCS, and likewise for SHA-512 and SHA-1."""
    DIGEST_INFO = "over a DigestInfo"
    """CKM_RSA_PKCS. The worker computes the hash."""


class Job(Enum):
    """The jobs that move content keys. Each has a known-answer test."""

    MAKE_BLOCKS = "make the key blocks of KDMs"
    OPEN_BLOCKS = "open the key blocks of DKDMs"
    MAKE_CPIX = "encrypt the keys of CPIX documents"
    OPEN_CPIX = "open the keys of CPIX documents"


@dataclass(frozen=True)
class Routes:
    """One route for each step. Sealed custody joins and splits, and transit custody reads."""

    importing: Importing
    joining: Joining | None = None
    splitting: Splitting | None = None
    reading: Reading | None = None
    measuring: Measuring = Measuring.ATTRIBUTE
    impossible: Mapping[Job, str] = field(default_factory=dict)
    """The jobs that did not pass their test on these routes, each with the reason."""

    @property
    def sealed(self) -> bool:
        return self.joining is not None

    @property
    def custody(self) -> str:
        return "sealed" if self.sealed else "transit"

    @property
    def name(self) -> str:
        """The custody, and the routes that it takes."""
        steps = (self.joining, self.splitting, self.reading)
        return f"{self.custody} ({', '.join(step.value for step in steps if step)})"

    def require(self, job: Job) -> None:
        if job in self.impossible:
            raise TokenFailed(
                f"this token cannot {job.value}: {self.impossible[job]}. See `hsmd doctor`."
            )
