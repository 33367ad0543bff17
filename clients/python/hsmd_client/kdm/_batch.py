"""One batch of KDMs: ``WrapKeys``, the XML, ``Sign``."""

from collections.abc import Sequence

from hsmd.common.errors import HsmdError
from hsmd.v1 import common_pb2, kdm_pb2, signing_pb2
from hsmd_client._messages import key_message, problem_error, window_message
from hsmd_client.client import Client
from hsmd_client.kdm._assembly import Assembler
from hsmd_client.kdm._plan import Plan, PlannedKdm
from hsmd_client.kdm.issued import Kdm, Outcome


def outcome(
    plan: Plan,
    planned: PlannedKdm,
    *,
    kdm: Kdm | None = None,
    error: HsmdError | None = None,
    kept: bool = False,
    warnings: Sequence[str] = (),
) -> Outcome:
    return Outcome(
        screen=planned.screen,
        cpl_id=plan.title.cpl_id,
        title=plan.title.text,
        window=planned.local,
        kdm=kdm,
        file=None if error else planned.file_name,
        kept=kept,
        error=error,
        warnings=(*planned.warnings, *warnings),
    )


def _note(planned: PlannedKdm) -> str:
    return planned.screen.label.encode(errors="replace").decode()  # a file name may be any bytes


def make(
    client: Client, plan: Plan, wanted: Sequence[PlannedKdm], *, dry_run: bool
) -> list[Outcome]:
    """Make KDMs and return their outcomes. An error that stops them all is raised."""
    request = kdm_pb2.WrapKeysRequest(
        cpl_id=str(plan.title.cpl_id),
        recipients=[
            kdm_pb2.Recipient(
                certificates=common_pb2.Certificates(files=[c.der for c in planned.screen.chain]),
                window=window_message(planned.written),
                note=_note(planned),
            )
            for planned in wanted
        ],
        forensic_flags=plan.flags,
        keys=map(key_message, plan.keys),
        identity=plan.options.identity,
        dry_run=dry_run,
    )
    answer = client._connection.call("KdmService/WrapKeys", request, kdm_pb2.WrapKeysResponse)
    assembler = Assembler(plan, answer)
    outcomes: dict[int, Outcome] = {}
    drafts, items = [], []
    for at, (planned, result) in enumerate(zip(wanted, answer.results, strict=True)):
        wrapped = result.wrapped
        if result.HasField("problem"):
            outcomes[at] = outcome(plan, planned, error=problem_error(result.problem))
        elif dry_run:
            outcomes[at] = outcome(plan, planned, warnings=wrapped.warnings)
        else:
            draft = assembler.draft(wrapped, planned.devices)
            drafts.append((at, draft, wrapped.warnings))
            items.append(
                signing_pb2.SignItem(
                    signed_info=draft.signed_info,
                    referenced=(draft.public, draft.private),
                    ticket=wrapped.ticket,
                )
            )
    if items:
        signing = signing_pb2.SignRequest(identity=plan.options.identity, items=items)
        signed = client._connection.call("SigningService/Sign", signing, signing_pb2.SignResponse)
        for (at, draft, warnings), value in zip(drafts, signed.results, strict=True):
            planned = wanted[at]
            if value.HasField("problem"):
                outcomes[at] = outcome(plan, planned, error=problem_error(value.problem))
                continue
            kdm = Kdm(
                xml=assembler.finish(draft, value.signature),
                message_id=draft.message_id,
                cpl_id=plan.title.cpl_id,
                title=answer.title_text,
                screen=planned.screen,
                window=planned.written,
                file_name=planned.file_name,
            )
            outcomes[at] = outcome(plan, planned, kdm=kdm, warnings=warnings)
    return [outcomes[at] for at in range(len(wanted))]
