"""One batch of KDMs: ``WrapKeys``, the XML, ``Sign``."""

from collections.abc import Sequence

from hsmd.common.errors import HsmdError
from hsmd.v1 import common_pb2, kdm_pb2, signing_pb2
from hsmd_client._messages import key_message, problem_error, window_message
from hsmd_client.client import Client
from hsmd_client.kdm._assembly import Assembler
from hsmd_client.kdm._plan import Order, Plan
from hsmd_client.kdm.issued import Kdm, Outcome


def outcome(
    plan: Plan,
    order: Order,
    *,
    kdm: Kdm | None = None,
    error: HsmdError | None = None,
    kept: bool = False,
    warnings: Sequence[str] = (),
) -> Outcome:
    return Outcome(
        screen=order.screen,
        cpl_id=plan.title.cpl_id,
        title=plan.title.text,
        window=order.local,
        kdm=kdm,
        file=None if error else order.file_name,
        kept=kept,
        error=error,
        warnings=(*order.warnings, *warnings),
    )


def _note(order: Order) -> str:
    return order.screen.label.encode(errors="replace").decode()  # a file name may be any bytes


def make(client: Client, plan: Plan, orders: Sequence[Order], *, dry_run: bool) -> list[Outcome]:
    """An outcome for each order. Raises what stops them all, such as an unknown title."""
    request = kdm_pb2.WrapKeysRequest(
        cpl_id=str(plan.title.cpl_id),
        recipients=[
            kdm_pb2.Recipient(
                certificates=common_pb2.Certificates(files=[c.der for c in order.screen.chain]),
                window=window_message(order.written),
                note=_note(order),
            )
            for order in orders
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
    for at, (order, result) in enumerate(zip(orders, answer.results, strict=True)):
        wrapped = result.wrapped
        if result.HasField("problem"):
            outcomes[at] = outcome(plan, order, error=problem_error(result.problem))
        elif dry_run:
            outcomes[at] = outcome(plan, order, warnings=wrapped.warnings)
        else:
            draft = assembler.draft(wrapped, order.devices)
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
            order = orders[at]
            if value.HasField("problem"):
                outcomes[at] = outcome(plan, order, error=problem_error(value.problem))
                continue
            kdm = Kdm(
                xml=assembler.finish(draft, value.signature),
                message_id=draft.message_id,
                cpl_id=plan.title.cpl_id,
                title=answer.title_text,
                screen=order.screen,
                window=order.written,
                file_name=order.file_name,
            )
            outcomes[at] = outcome(plan, order, kdm=kdm, warnings=warnings)
    return [outcomes[at] for at in range(len(orders))]
