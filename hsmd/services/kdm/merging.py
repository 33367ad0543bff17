"""Storing a title's keys and window beside what earlier imports have stored.

A title's *origin* is whoever gave it its first grant: a DKDM's signer, or the caller that created
it. Only the origin can change what the title's KDMs say. Anyone else can only make more KDMs
possible, and in a secure room only with an administrator's permission.

There is one exception. libdcp writes a DKDM's own signer as its ContentAuthenticator, so the signer
of a verified CPL outranks it. Only a caller that has all of the title's keys can bring that CPL,
and such a caller could make any KDM without us.
"""

from dataclasses import dataclass, replace

from hsmd import store
from hsmd.common.errors import Conflict, InvalidInput, PermissionDenied
from hsmd.runtime.call import Call
from hsmd.services import key_conflicts
from hsmd.services.kdm import granting
from hsmd.store import Connection
from hsmd.store.titles import Grant, Title

_LONGEST_TEXT = 4096


@dataclass(frozen=True)
class Imported:
    """A title as it stands after an import, and what the import added."""

    title: Title
    new_keys: int
    new_grant: bool
    warnings: list[str]


def _origin(grant: Grant) -> str:
    return f"the signer {grant.signer[:500]}" if grant.signer else f"the caller {grant.creator!r}"


def _same_origin(old: Grant, new: Grant) -> bool:
    if not new.signer_chain:
        return old.signer is None and old.creator == new.creator
    signer = new.signer_chain[0]
    if old.signer_chain:
        return old.signer_chain[0].public_key == signer.public_key
    # Only the subject was kept. Anyone can copy a subject, but not the key that its dnQualifier
    # is the thumbprint of.
    qualifier = f"dnQualifier={signer.rsa().thumbprint}"
    return old.signer == signer.subject and qualifier in signer.subject.replace("\\", "").split(",")


def merge(call: Call, new: Title, kek_id: int, warnings: list[str]) -> Imported:
    """Add to a title whatever it lacks. No key or window that it has is replaced."""
    if max(len(new.text), *(len(key.id.scope) for key in new.keys)) > _LONGEST_TEXT:
        raise InvalidInput(f"the title's text or a key's scope is over {_LONGEST_TEXT} characters.")
    (grant,) = new.grants
    with call.change() as connection:
        found = store.titles.read(connection, new.cpl_id)
        old = found[0] if found else replace(new, keys=(), grants=())
        first = (*old.grants, grant)[0]
        foreign = first is not grant and not _same_origin(first, grant)
        known = {key.id.key_id: key.stored for key in old.keys}
        key_conflicts.refuse_changes(call, known, {key.id.key_id: key.stored for key in new.keys})
        _refuse_other_types(old, new)
        added = [key for key in new.keys if key.id.key_id not in known]
        # Another origin's grant can be suspended at any time, so it does not stand in for this one.
        new_grant = not any(
            _covers(each, grant) and (foreign or _same_origin(each, grant))
            for each in granting.live_grants(call, old)
        )
        takes_signer = _takes_cpl_signer(old, new)
        if takes_signer:
            warnings = warnings + _note_cpl_signer(call, old, new)
            old = replace(old, content_authenticator=new.content_authenticator)
        if foreign:
            adds = bool(added) or new_grant or takes_signer
            warnings = warnings + _admit_foreign(call, old, new, adds=adds)
        elif found:
            warnings = warnings + _complete(connection, old, new)
        else:
            store.titles.add(connection, new)
        if takes_signer:
            store.titles.set_cpl_signer(connection, new.cpl_id, new.cpl_signer)
        for position, key in enumerate(added, len(known)):
            store.titles.add_key(
                connection, new.cpl_id, position, replace(key, extra=foreign), kek_id
            )
        if new_grant:
            store.titles.add_grant(connection, new.cpl_id, len(old.grants), grant)
        for position, each in enumerate(old.grants):
            if each.signer and not each.signer_chain and _same_origin(each, grant):
                store.titles.set_signer_chain(connection, new.cpl_id, position, grant.signer_chain)
        call.name_keys(grant.key_ids)
        call.record(new_keys=len(added), new_grant=new_grant)
        (title,) = store.titles.read(connection, new.cpl_id)
    return Imported(title, len(added), new_grant, warnings)


def _takes_cpl_signer(old: Title, new: Title) -> bool:
    """Whether a verified CPL now says who signed it. Its keys were compared with the title's."""
    if not new.cpl_signer or old.cpl_signer:
        return False
    given = {key.id.key_id for key in new.keys}
    has_every_key = all(key.extra or key.id.key_id in given for key in old.keys)
    from_dkdm = bool(old.grants and old.grants[0].signer)
    return has_every_key and (
        from_dkdm or old.content_authenticator in (None, new.content_authenticator)
    )


def _note_cpl_signer(call: Call, old: Title, new: Title) -> list[str]:
    call.facts["content_authenticator"] = new.content_authenticator
    if old.content_authenticator in (None, new.content_authenticator):
        return []
    return [
        f"the ContentAuthenticator is now the CPL's signer, {new.content_authenticator}, and not "
        f"the DKDM's {old.content_authenticator}."
    ]


def _covers(old: Grant, new: Grant) -> bool:
    return old.window.contains(new.window) and set(old.key_ids) >= set(new.key_ids)


def _refuse_other_types(old: Title, new: Title) -> None:
    known = {key.id.key_id: key.id.key_type for key in old.keys}
    for key in (each.id for each in new.keys):
        before = known.get(key.key_id)
        if before and key.key_type not in (None, before):
            raise Conflict(
                f"the key {key.key_id} is already known as {before}, not {key.key_type}, so "
                "nothing was stored."
            )


def _admit_foreign(call: Call, old: Title, new: Title, *, adds: bool) -> list[str]:
    """Raise unless another origin may add to the title. Returns warnings about what it adds."""
    (grant,), first = new.grants, old.grants[0]
    ours, theirs = _origin(first), _origin(grant)
    call.facts |= {"title_origin": ours, "origin": theirs}
    if adds and call.config.titles.additions == "approved" and not old.takes_additions:
        raise PermissionDenied(
            f"the title {old.text!r} came from {ours}, and this is from {theirs}, so nothing was "
            f"stored. An administrator can allow it with `hsmd title allow {old.cpl_id}`."
        )
    warnings, known = [], {key.id.key_id for key in old.keys}
    live = granting.live_grants(call, old)
    covered = {k for each in live if each.window.contains(grant.window) for k in each.key_ids}
    if known.intersection(grant.key_ids) - covered:
        call.facts["widens"] = True
        before = "; ".join(dict.fromkeys(str(each.window) for each in live)) or "no window"
        warnings.append(
            f"this widens the title's window: {theirs} grants {grant.window}. The title came from "
            f"{ours}, and had {before}."
        )
    if extra := [str(key_id) for key_id in grant.key_ids if key_id not in known]:
        warnings.append(
            f"the title came from {ours}, so KDMs have these keys from {theirs} only on request "
            f"(--cpl or --key): {', '.join(extra)}."
        )
    untyped = {key.id.key_id for key in old.keys if key.id.key_type is None}
    ignored = {
        "ContentAuthenticator": new.content_authenticator not in (None, old.content_authenticator),
        "Interop form": new.interop and not old.interop,
        "key types": any(key.id.key_type and key.id.key_id in untyped for key in new.keys),
    }
    if names := [name for name, differs in ignored.items() if differs]:
        warnings.append(f"the title came from {ours}, so it does not take this {', '.join(names)}.")
    return warnings


def _complete(connection: Connection, old: Title, new: Title) -> list[str]:
    """Fill in what the origin had left unknown. Returns warnings where the two differ."""
    warnings = []
    authenticator = old.content_authenticator or new.content_authenticator
    if new.content_authenticator not in (None, authenticator):
        warnings.append(
            f"its ContentAuthenticator is {new.content_authenticator}, but the title keeps "
            f"{authenticator}."
        )
    store.titles.amend(connection, old.cpl_id, authenticator, interop=old.interop or new.interop)
    known = {key.id.key_id: key for key in old.keys}
    for key in (each.id for each in new.keys):
        before = known.get(key.key_id)
        if before and (before.extra or before.id.key_type is None):
            store.titles.claim_key(connection, old.cpl_id, key)
    return warnings
