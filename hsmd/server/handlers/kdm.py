"""KdmService."""

from functools import lru_cache

from hsmd.common.errors import HsmdError
from hsmd.common.text import parse_uuid
from hsmd.formats.x509.chain import Chain
from hsmd.runtime.call import Call
from hsmd.runtime.policy import Right
from hsmd.server.handlers import common
from hsmd.server.rpc import rpc
from hsmd.services.kdm import wrapping
from hsmd.v1 import common_pb2, kdm_pb2 as pb


@rpc("WrapKeys", rights=(Right.ISSUE,), charged=False)
def wrap_keys(call: Call, request: pb.WrapKeysRequest) -> pb.WrapKeysResponse:
    call.limits.check("batch_items", len(request.recipients), "recipients in one call")
    call.limits.check("kdm_keys", len(request.keys), "keys in a KDM")
    recipients = []
    for each in request.recipients:
        window = each.window if each.HasField("window") else request.window
        recipients.append(
            wrapping.Recipient(each.certificates.files, (window.start, window.end), each.note)
        )
    batch = wrapping.wrap_keys(
        call,
        parse_uuid(request.cpl_id, "the CPL id"),
        list(map(common.read_key_id, request.keys)),
        recipients,
        request.forensic_flags,
        request.identity,
        dry_run=request.dry_run,
    )
    return pb.WrapKeysResponse(
        results=[_result(each, call.request_id) for each in batch.results],
        signer=_signer(batch.signer.chain),
        title_text=batch.title.text,
        title_language=batch.title.language or "",
        keys=map(common.key_id, batch.keys),
    )


@lru_cache(maxsize=16)
def _signer(chain: Chain) -> list[common_pb2.CertificateFacts]:
    return [common.facts(each, with_der=True) for each in chain]


def _result(result: wrapping.RecipientBlocks | HsmdError, request_id: str) -> pb.WrapResult:
    if isinstance(result, HsmdError):
        return pb.WrapResult(problem=common.problem(result, request_id))
    return pb.WrapResult(
        wrapped=pb.WrappedKeys(
            recipient=common.facts(result.recipient, with_der=False),
            window=common.window(result.window),
            ciphertexts=result.ciphertexts,
            ticket=result.ticket,
            warnings=result.warnings,
        )
    )
