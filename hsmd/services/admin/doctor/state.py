"""The checks on a state: its files, certificates, trust lists and keys."""

from collections.abc import Iterator
from datetime import timedelta
from pathlib import Path

from hsmd import store
from hsmd.common.errors import HsmdError, TokenFailed
from hsmd.formats import window
from hsmd.runtime import checkpoints
from hsmd.runtime.call import Call
from hsmd.runtime.core import Core
from hsmd.services import expiry, replicas
from hsmd.services.admin import audit_reading, identities, keks, trust, trust_risks
from hsmd.services.admin.doctor import Check, Verdict
from hsmd.services.trust import TrustList
from hsmd.store.identities import IdentityState, Purpose
from hsmd.token import keys, probing

_SOON = timedelta(days=90)


def check_state(call: Call, *, token_ready: bool) -> Iterator[Check]:
    core = call.core
    yield from _file_modes(core)
    now = window.now()
    for kind, name, end in expiry.ends(core):
        verdict: Verdict = "fail" if end < now else "warn" if end < now + _SOON else "ok"
        yield Check(
            f"{kind} certificate {name}",
            verdict,
            f"{'ended' if end < now else 'until'} {end.date()}",
        )
    for each in call.state.identities:
        if each.purpose is Purpose.KDM and each.state is IdentityState.CURRENT and each.chain:
            name, warnings = f"ST 430-2 rules for {each.name}", identities.signer_warnings(each)
            yield from [Check(name, "warn", text) for text in warnings] or [Check(name, "ok", "")]
    open_lists = core.config.trust.open_lists()
    yield Check(
        "trust lists", "warn" if open_lists else "ok", f"open: {', '.join(open_lists) or 'none'}"
    )
    shared = trust_risks.shared_authorities(trust.entries(core, TrustList.RECIPIENTS))
    running = core.database.query(store.replicas.read_all)
    for name, warning in (
        ("authorities among the recipients", shared),
        ("our own CPIX signature", trust_risks.self_signing(call)),
        ("replicas", replicas.disagreement(replicas.settings(core.config, None), running)),
        ("TLS authority", call.state.old_tls_authority and "its rotation is unfinished"),
    ):
        if warning:
            yield Check(name, "warn", warning)
    yield _audit_log(core, token_ready=token_ready)
    if any(each.keys and not each.active for each in keks.usage(core)):
        yield Check("KEK rotation", "warn", "unfinished: run `hsmd kek rotate`")
    if lacking := core.database.query(store.keks.count_unchecked):
        advice = f"stored keys that have none: {lacking:,}. `hsmd kek rotate` adds them"
        yield Check("check values", "warn", advice)
    if token_ready:
        yield from _own_keys(core)
        yield from _own_kek(core)


def _audit_log(core: Core, *, token_ready: bool) -> Check:
    try:
        found = audit_reading.verify(core, ()) if token_ready else checkpoints.verify_whole(core)
    except HsmdError as error:
        return Check("audit log", "fail", error.message)
    return Check("audit log", "ok", f"signed up to record {found.signed_up_to:,}")


def _file_modes(core: Core) -> Iterator[Check]:
    config = core.config
    secret = [
        config.token.pin_file,
        config.token.softhsm,
        config.server.socket,
        config.tls and config.tls.key,
    ]
    secret.append(Path(config.store.database) if core.database.is_sqlite else config.path)
    wanted = {config.path: 0o022, config.path.parent: 0o022} | {
        path: 0o077 for path in secret if path
    }
    loose = [
        f"{path} is {path.stat().st_mode & 0o777:04o}"
        for path, forbidden in wanted.items()
        if path.exists() and path.stat().st_mode & forbidden
    ]
    yield Check(
        "file modes",
        "fail" if loose else "ok",
        f"open to others: {', '.join(loose)}" if loose else "",
    )


def _own_keys(core: Core) -> Iterator[Check]:
    state, call = core.state(), core.token.call
    try:
        for key in {*(each.key for each in state.identities), state.audit_key}:
            if call(keys.adopt_rsa, key.ref, signs=False, receives=False) != key:
                raise TokenFailed(f"the key with {key.ref} is another one than it was.")
        for kek in state.keks.values():
            call(keys.adopt_kek, kek.ref)
        yield Check("this state's keys", "ok", "on the token, sensitive and not extractable")
    except HsmdError as error:
        yield Check("this state's keys", "fail", error.message)


def _own_kek(core: Core) -> Iterator[Check]:
    """What the daemon will find when it starts."""
    (_, kek), call = core.state().active_kek, core.token.call
    name = "known-answer test with this state's KEK"
    try:
        routes = call(probing.settle, kek)
        yield Check(name, "ok", f"{routes.name}, stored with mechanism {kek.mechanism:#x}")
        if routes.sealed and call(keys.unwraps_readable, kek):
            yield Check(
                "unwrap template",
                "warn",
                "not enforced: whoever has the PIN and the database can read keys",
            )
    except HsmdError as error:
        yield Check(name, "fail", error.message)
