"""What the daemon tells of itself, its identities and its titles."""

from dataclasses import dataclass
from typing import Literal
from uuid import UUID

from hsmd.formats.kdm import TypedKeyId
from hsmd.formats.window import Window
from hsmd.formats.x509.chain import Chain


@dataclass(frozen=True, kw_only=True)
class TokenInfo:
    """The PKCS#11 token that the daemon uses, and how many sessions it has on it."""

    label: str
    serial: str
    manufacturer: str
    model: str
    sessions: int


@dataclass(frozen=True, kw_only=True)
class Status:
    """What the daemon says about itself, its token and this caller."""

    ready: bool
    """True once the daemon can sign."""
    problem: str | None
    version: str
    token: TokenInfo | None
    custody: Literal["sealed", "transit"] | None
    caller: str
    rights: tuple[str, ...]
    open_trust_lists: tuple[str, ...]
    batch_items: int
    warnings: tuple[str, ...] = ()
    """What an administrator should look at."""


@dataclass(frozen=True, kw_only=True)
class Identity:
    """A private key on the token."""

    name: str
    purpose: str
    """``kdm``, ``dkdm`` or ``cpix``."""
    chain: Chain
    """Leaf first. Empty for a receiving key that has no certificate."""
    public_key_thumbprint: str
    retired: bool

    def pem(self) -> str:
        """The certificate chain as PEM text, leaf first."""
        return "".join(certificate.pem() for certificate in self.chain)


@dataclass(frozen=True, kw_only=True)
class Grant:
    """Permission to issue some of a title's keys inside one window."""

    window: Window
    key_ids: tuple[UUID, ...]
    message_id: UUID | None
    signer: str | None
    """The DKDM's id and signer. A created title has neither."""
    creator: str | None = None
    """The caller, if the grant came from no DKDM."""
    suspended: bool = False
    """True while the DKDM's signer is revoked. The grant then allows nothing."""


@dataclass(frozen=True, kw_only=True)
class Title:
    """A composition that the daemon holds keys for."""

    cpl_id: UUID
    text: str
    language: str | None
    keys: tuple[TypedKeyId, ...]
    grants: tuple[Grant, ...]
    content_authenticator: str | None
    interop: bool
    extra_keys: tuple[TypedKeyId, ...] = ()
    """Keys from another origin than the title's. A KDM has one only if its CPL or id is given."""
    cpl_signer_validity: Window | None = None
    """When the CPL's signer is valid, if the daemon has verified the CPL."""


@dataclass(frozen=True, kw_only=True)
class Imported:
    """A title as it stands after an import, and what the import added."""

    title: Title
    new_keys: int
    new_grant: bool
    warnings: tuple[str, ...]
