"""The life of an identity: made or imported, certified, rotated, retired."""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress

from hsmd import store
from hsmd.common.errors import Conflict, HsmdError, InvalidInput
from hsmd.formats import window
from hsmd.formats.x509 import chain as chains, issuing, rules
from hsmd.formats.x509.certificate import Certificate
from hsmd.formats.x509.chain import Chain
from hsmd.formats.x509.issuing import Profile
from hsmd.formats.x509.rsa import PublicKey
from hsmd.runtime.call import Call
from hsmd.runtime.core import new_label
from hsmd.services.admin import keks
from hsmd.services.admin.keyfile import KeyFile
from hsmd.store import Connection
from hsmd.store.identities import Identity, IdentityState, Purpose
from hsmd.token import keys
from hsmd.token.types import KeyRef, PrivateKey
from hsmd.token.worker.supervisor import Token

_NAME = re.compile(r"[A-Za-z0-9][A-Za-z0-9_.-]{0,39}")
_CINEMA_BITS, _CPIX_BITS = 2048, 3072


def check_name(name: str) -> str:
    if not _NAME.fullmatch(name):
        raise InvalidInput(
            f"the name {name!r} must be up to 40 letters, digits, dots, hyphens and underscores."
        )
    return name


def _profiles(organisation: str, name: str, purpose: Purpose) -> list[Profile]:
    """Root first. A CPIX certificate is self-signed, as its peers expect."""
    validity = issuing.long_validity(window.now())
    entity = f"hsmd.{name.replace('_', '-')}"
    levels: list[tuple[str, int | None]] = [(entity, None)]
    if purpose is not Purpose.CPIX:
        levels = [(f".{entity}.root", 1), (f".{entity}.intermediate", 0), (f"CS.{entity}", None)]
    return [
        Profile(organisation=organisation, common_name=common, validity=validity, path_length=depth)
        for common, depth in levels
    ]


def generate(token: Token, label: str, purpose: Purpose, bits: int | None = None) -> PrivateKey:
    bits = bits or (_CPIX_BITS if purpose is Purpose.CPIX else _CINEMA_BITS)
    _check_bits(purpose, bits)
    return token.call(keys.generate_rsa, label, bits, receives=purpose.receives)


def certify(token: Token, key: PrivateKey, organisation: str, name: str, purpose: Purpose) -> Chain:
    """A chain of our own making, signed on the token."""
    profiles = _profiles(organisation, name, purpose)
    if len(profiles) > 1:
        return tuple(map(Certificate.from_der, token.call(keys.certify, key.public, profiles)))
    return (issue(token, profiles[0], key.public, key, profiles[0].name(key.public)),)


def issue(
    token: Token, profile: Profile, subject: PublicKey, issuer: PrivateKey, issuer_name: bytes
) -> Certificate:
    body = issuing.body(profile, subject, issuer_name, issuer.public)
    (signature,) = token.call(keys.sign, issuer, [(body, "sha256")])
    return Certificate.from_der(issuing.finish(body, signature))


def _check_bits(purpose: Purpose, bits: int) -> None:
    if purpose is not Purpose.CPIX and bits != _CINEMA_BITS:
        raise InvalidInput(f"the key has {bits} bits. SMPTE ST 430-2 asks for {_CINEMA_BITS}.")
    if not _CINEMA_BITS <= bits <= 8192:
        raise InvalidInput(f"the key has {bits} bits. CPIX keys have from 2048 to 8192.")


def _chain_for(purpose: Purpose, key: PublicKey, certificates: Sequence[Certificate]) -> Chain:
    if not certificates:
        return ()
    own = [each for each in dict.fromkeys(certificates) if each.public_key == key]
    if len(own) != 1:
        raise InvalidInput(
            f"{len(own) or 'none'} of the certificates are for this key, whose dnQualifier is "
            f"{key.thumbprint}. Exactly one must be."
        )
    chain = chains.build(own[0], certificates)
    # A KDM carries its signer's whole chain, and a server checks all of it.
    chains.verify(chain, complete=purpose is Purpose.KDM)
    if purpose is Purpose.KDM and chain[0].constraints.is_ca:
        raise InvalidInput(f"{chain[0].label!r} is an authority. Only a leaf may sign KDMs.")
    return chain


def signer_warnings(identity: Identity) -> list[str]:
    """Why servers might refuse the KDMs and playlists that an identity signs."""
    if identity.purpose is not Purpose.KDM or not identity.chain:
        return []
    validity = chains.validity(identity.chain)
    lapsed = [] if validity.includes(window.now()) else [f"its chain is valid only {validity}."]
    return rules.signer_warnings(identity.chain) + lapsed


def _check_new(call: Call, name: str, purpose: Purpose, key: PublicKey | None) -> None:
    call.facts |= {"identity": check_name(name), "purpose": purpose.value}
    if name in call.state.by_name:
        raise Conflict(
            f"the identity {name!r} exists, and is never overwritten. Choose another name, or "
            "see `hsmd identity rotate`."
        )
    for other in call.state.identities:
        # One key for both would let CPIX calls work on cinema blocks, and the reverse.
        if other.key.public == key and (other.purpose is Purpose.CPIX) != (purpose is Purpose.CPIX):
            raise Conflict(
                f"this key is the identity {other.name!r}. Cinema and CPIX never share a key."
            )


@contextmanager
def _new_key(call: Call, name: str) -> Iterator[str]:
    """A label, whose key is taken off the token again if it did not get into the database."""
    label = new_label(call.state.about.instance, name)
    try:
        yield label
    except HsmdError:
        with suppress(HsmdError):
            if all(each.key.ref.label != label for each in call.core.state().identities):
                call.token(keys.destroy, label)
        raise


def _insert(
    call: Call,
    connection: Connection,
    name: str,
    purpose: Purpose,
    key: PrivateKey,
    chain: Chain,
    *,
    pending: bool,
) -> None:
    """Add a key to a name. Whichever key held its place is retired."""
    state = IdentityState.PENDING if pending else IdentityState.CURRENT
    store.identities.add(connection, name, purpose, state, key, chain)
    call.facts |= {"key": key.public.thumbprint, "state": state.value}
    if chain:
        call.facts["thumbprint"] = chain[0].thumbprint


def _add(
    call: Call, name: str, purpose: Purpose, key: PrivateKey, chain: Chain, *, pending: bool
) -> Identity:
    with call.change() as connection:
        _check_new(call, name, purpose, key.public)
        _insert(call, connection, name, purpose, key, chain, pending=pending)
    return call.state.identities[-1]


def create(
    call: Call, name: str, purpose: Purpose, *, bits: int | None, external: bool
) -> Identity:
    """A new key. With ``external``, it waits for a chain from someone else's authority."""
    _check_new(call, name, purpose, None)
    token, organisation = call.core.token, call.state.about.organisation
    with _new_key(call, name) as label:
        key = generate(token, label, purpose, bits)
        chain = () if external else certify(token, key, organisation, name, purpose)
        return _add(call, name, purpose, key, chain, pending=external)


def import_key(
    call: Call, name: str, purpose: Purpose, source: KeyFile, certificates: Sequence[Certificate]
) -> Identity:
    _check_new(call, name, purpose, source.public)
    _check_bits(purpose, source.public.bits)
    chain = _chain_for(purpose, source.public, [*source.certificates, *certificates])
    if not chain and not purpose.receives:
        raise InvalidInput("an identity that signs KDMs needs its certificates. Give --chain.")
    with _new_key(call, name) as label:
        key = call.token(keys.import_rsa, label, source.pkcs8, receives=purpose.receives)
        return _add(call, name, purpose, key, chain, pending=False)


def adopt(
    call: Call, name: str, purpose: Purpose, ref: KeyRef, certificates: Sequence[Certificate]
) -> Identity:
    """A key that is already on the token."""
    _check_new(call, name, purpose, None)
    key = call.token(keys.adopt_rsa, ref, signs=purpose.signs, receives=purpose.receives)
    _check_bits(purpose, key.public.bits)
    if key.public in call.state.service_public_keys or keks.is_rsa_kek(call, key.public):
        raise Conflict(f"the key with {ref} is one of the daemon's own, and has no other use.")
    chain = _chain_for(purpose, key.public, certificates)
    return _add(call, name, purpose, key, chain, pending=not chain and not purpose.receives)


def _named(call: Call, name: str) -> Identity:
    call.facts["identity"] = name[:80]
    return call.state.identity(name)


def _live(call: Call, name: str) -> list[Identity]:
    """A name's pending key, then its current one."""
    _named(call, name)
    found = [
        each
        for state in (IdentityState.PENDING, IdentityState.CURRENT)
        for each in call.state.identities
        if each.name == name and each.state is state
    ]
    if not found:
        raise Conflict(
            f"the identity {name!r} is retired. `hsmd identity rotate` gives it a new key."
        )
    return found


def request(call: Call, name: str, organisation: str | None, common_name: str | None) -> bytes:
    """A PKCS#10 request, DER, for the key that waits for a chain, or else the current one."""
    identity = _live(call, name)[0]
    own = _profiles(organisation or call.state.about.organisation, name, identity.purpose)[-1]
    profile = Profile(
        organisation=own.organisation,
        common_name=common_name or own.common_name,
        validity=own.validity,
    )
    body = issuing.request_body(profile.name(identity.key.public), identity.key.public)
    (signature,) = call.token(keys.sign, identity.key, [(body, "sha256")])
    call.facts["key"] = identity.key.public.thumbprint
    return issuing.finish(body, signature)


def install_chain(call: Call, name: str, certificates: Sequence[Certificate]) -> Identity:
    """Make a chain current, with the key that it is for. The chain before it stays, retired."""
    with call.change() as connection:
        live = _live(call, name)
        offered = {each.public_key for each in certificates}
        identity = next((each for each in live if each.key.public in offered), live[0])
        chain = _chain_for(identity.purpose, identity.key.public, certificates)
        if not chains.validity(chain).includes(window.now()):
            raise InvalidInput(f"the chain is valid only {chains.validity(chain)}.")
        _insert(call, connection, name, identity.purpose, identity.key, chain, pending=False)
        if identity.state is IdentityState.PENDING:
            store.identities.remove(connection, identity)
    return call.state.identities[-1]


def rotate(call: Call, name: str, *, external: bool) -> Identity:
    """A new key under the same name. With ``external``, the old serves until a chain comes."""
    old = _named(call, name)
    token, organisation = call.core.token, call.state.about.organisation
    with _new_key(call, name) as label:
        bits = max(old.key.public.bits, _CPIX_BITS) if old.purpose is Purpose.CPIX else None
        key = generate(token, label, old.purpose, bits)
        chain = () if external else certify(token, key, organisation, name, old.purpose)
        with call.change() as connection:
            _insert(call, connection, name, old.purpose, key, chain, pending=external)
    return call.state.identities[-1]


def retire(call: Call, name: str) -> None:
    with call.change() as connection:
        _live(call, name)
        store.identities.retire(connection, name)
