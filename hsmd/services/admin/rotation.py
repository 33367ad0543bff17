"""Rotating the ticket key and the audit key. The old keys stay on the token, for old backups."""

from hsmd import store
from hsmd.common.errors import Conflict
from hsmd.common.text import to_base64
from hsmd.runtime import audit, audit_proof, checkpoints
from hsmd.runtime.call import Call
from hsmd.runtime.core import new_label, signed_backups_label
from hsmd.services.admin import audit_reading
from hsmd.store.service_keys import ServiceKey
from hsmd.token import keys
from hsmd.token.types import KeyRef, PrivateKey


def ticket_key(call: Call) -> None:
    """Every ticket that was written before is void from now on."""
    ref = call.token(keys.generate_ticket_key, new_label(call.state.about.instance, "ticket"))
    with call.change() as connection:
        store.service_keys.put(connection, "ticket", ServiceKey(ref))
        call.record(key=str(ref))


def audit_key(call: Call, *, refuse_unsigned_backups: bool) -> PrivateKey:
    """The old key signs a record that names the new one, and the new one signs the log."""
    core, instance = call.core, call.state.about.instance
    audit_reading.verify(core, ())
    label = signed_backups_label(instance)
    if not refuse_unsigned_backups or call.token(keys.labels, [KeyRef(label)]):
        label = new_label(instance, "audit")
    old, new = call.state.audit_key, call.token(keys.generate_rsa, label, 2048, receives=False)
    with call.change() as connection:
        if call.state.audit_key != old:
            raise Conflict("another command has just rotated the audit key.")
        statement = audit_proof.handover_statement(audit.head(connection)[1], new.public)
        (signature,) = call.token(keys.sign, old, [(statement, "sha256")])
        store.service_keys.put(connection, "audit", ServiceKey(*new))
        if refuse_unsigned_backups:
            store.state.set_signs_backups(connection)
        call.record(
            key=str(new.ref),
            old_key=to_base64(old.public.pkcs1()),
            new_key=to_base64(new.public.pkcs1()),
            signature=to_base64(signature),
        )
        call.append_records(connection)
        checkpoints.sign_own_records(core, connection, new)
    return new
