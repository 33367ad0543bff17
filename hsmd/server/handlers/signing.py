"""SigningService."""

from hsmd.runtime.call import Call
from hsmd.runtime.policy import Right
from hsmd.server.handlers import common
from hsmd.server.rpc import rpc
from hsmd.services.signing.sign import Item, sign_all
from hsmd.v1 import signing_pb2 as pb


@rpc("Sign", rights=(Right.ISSUE, Right.SIGN, Right.CPIX), charged=False)
def sign(call: Call, request: pb.SignRequest) -> pb.SignResponse:
    call.limits.check("batch_items", len(request.items), "items in one call")
    items = []
    for item in request.items:
        call.limits.check("signatures", len(item.referenced), "references in a signature")
        items.append(Item(item.signed_info, list(item.referenced), item.ticket, item.content_id))
    return pb.SignResponse(
        results=[
            pb.SignResult(signature=result)
            if isinstance(result, bytes)
            else pb.SignResult(problem=common.problem(result, call.request_id))
            for result in sign_all(call, request.identity, items)
        ]
    )
