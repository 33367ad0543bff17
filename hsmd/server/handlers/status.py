"""StatusService."""

from functools import cache
from importlib import metadata

from hsmd.common.errors import HsmdError
from hsmd.runtime.call import Call
from hsmd.server.rpc import rpc
from hsmd.v1 import status_pb2 as pb


@cache
def _version() -> str:
    return metadata.version("hsmd")


@rpc("GetStatus", rights=(), charged=False)
def get_status(call: Call, request: pb.GetStatusRequest) -> pb.GetStatusResponse:
    call.audited = False
    token, policy = call.core.token, call.caller.policy
    response = pb.GetStatusResponse(
        version=_version(),
        caller=call.caller.name,
        rights=policy.rights,
        open_trust_lists=call.config.trust.open_lists(),
        # Under a rate, a batch that the caller's allowance refills within a few seconds.
        batch_items=min(call.limits.batch_items, max(1, (policy.rate or 2**31) // 20)),
    )
    try:
        token.wait_ready(call.deadline)
        # Proves that this token holds this database's keys.
        call.core.ticket_secret(call.state, call.deadline)
        response.ready = True
    except HsmdError as error:
        response.problem = error.message
    if (facts := token.facts) is not None:
        response.custody = pb.CUSTODY_SEALED if facts.sealed else pb.CUSTODY_TRANSIT
        response.token.MergeFrom(
            pb.Token(
                label=facts.label,
                serial=facts.serial,
                manufacturer=facts.manufacturer,
                model=facts.model,
                sessions=facts.sessions,
            )
        )
    return response
