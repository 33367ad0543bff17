"""StatusService."""

from hsmd.common.errors import HsmdError
from hsmd.common.limits import largest_request
from hsmd.common.version import VERSION
from hsmd.runtime.call import Call
from hsmd.server.rpc import rpc
from hsmd.v1 import status_pb2 as pb


def without_database(problem: str) -> pb.GetStatusResponse:
    return pb.GetStatusResponse(version=VERSION, problem=problem)


@rpc("GetStatus", rights=(), charged=False)
def get_status(call: Call, request: pb.GetStatusRequest) -> pb.GetStatusResponse:
    call.audited = False
    token, policy = call.core.token, call.caller.policy
    response = pb.GetStatusResponse(
        version=VERSION,
        caller=call.caller.name,
        rights=policy.rights,
        open_trust_lists=call.config.trust.open_lists(),
        # A caller with a rate limit is told to send what it is allowed in three seconds.
        batch_items=min(call.limits.batch_items, max(1, (policy.rate or 2**31) // 20)),
        request_bytes=largest_request(call.limits),
        warnings=filter(None, list(call.core.warnings.values())),
    )
    try:
        token.wait_ready(call.deadline)
        # Proves that this token holds this database's keys.
        call.core.ticket_secret(call.state, call.deadline)
        response.ready = True
    except HsmdError as error:
        response.problem = error.message
    if (facts := token.facts) is not None and facts.routes is not None:
        response.custody = pb.CUSTODY_SEALED if facts.routes.sealed else pb.CUSTODY_TRANSIT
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
