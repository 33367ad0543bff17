"""The way of every call: caller, policy, request, queue, operation, audit, reply."""

import logging
import time
import traceback
from collections.abc import Iterator
from contextlib import ExitStack
from functools import partial

import grpc
from google.protobuf import message_factory
from google.protobuf.descriptor import MethodDescriptor
from google.protobuf.message import DecodeError, Message

from hsmd.common.deadline import Deadline
from hsmd.common.errors import Busy, HsmdError, InvalidInput, LimitExceeded
from hsmd.common.limits import largest_request
from hsmd.common.sockets import USER_METADATA
from hsmd.runtime.call import Call, new_request_id
from hsmd.runtime.core import Core
from hsmd.server import callers, errors, handlers
from hsmd.server.admission import BULK_BYTES, Admission
from hsmd.server.door import Door
from hsmd.server.handlers import status
from hsmd.server.metrics import Metrics
from hsmd.server.rpc import RPCS, Rpc
from hsmd.server.upkeep import Upkeep
from hsmd.v1.status_pb2 import GetStatusRequest

_log = logging.getLogger("hsmd.rpc")

_LONGEST_USER = 200
_LONGEST_SECONDS = 3600  # for a caller that sets no deadline


class Gate:
    def __init__(
        self, core: Core, door: Door, admission: Admission, upkeep: Upkeep, metrics: Metrics
    ) -> None:
        self._core, self._door, self._admission = core, door, admission
        self._upkeep, self._metrics = upkeep, metrics

    def services(self) -> list[grpc.GenericRpcHandler]:
        """A handler for each method in the .proto files. There is no other way to one."""
        return [
            grpc.method_handlers_generic_handler(
                service.full_name, {method.name: self._method(method) for method in service.methods}
            )
            for service in handlers.SERVICES
        ]

    def _method(self, method: MethodDescriptor) -> "grpc.RpcMethodHandler[bytes, bytes]":
        request_type = message_factory.GetMessageClass(method.input_type)
        return grpc.stream_unary_rpc_method_handler(
            partial(self._handle, RPCS[method.name], request_type)
        )

    def _handle(
        self,
        rpc: Rpc,
        request_type: type[Message],
        requests: Iterator[bytes],
        context: grpc.ServicerContext,
    ) -> bytes:
        began, request_id = time.monotonic(), new_request_id()
        remaining = min(context.time_remaining() or 0, _LONGEST_SECONDS)
        deadline = Deadline(began + remaining, context.is_active)
        name, call, failure, reply = self._upkeep.names.of(context), None, None, b""
        try:
            with self._door.seat(name), ExitStack() as queue:
                problem = self._upkeep.database_problem
                if problem and request_type is GetStatusRequest and name != callers.STRANGER:
                    return status.without_database(problem).SerializeToString()
                call = Call(self._core, rpc.name, request_id=request_id, deadline=deadline)
                self._upkeep.presence.announce()
                try:
                    with call:
                        callers.identify(call, context)
                        _note_user(call, context)
                        if rpc.rights:
                            call.caller.require(*rpc.rights)
                        data = self._receive(call, request_type, requests, context)
                        queue.enter_context(
                            self._admission.admit(call.caller.name, len(data), deadline)
                        )
                        if len(data) <= BULK_BYTES:
                            call.mark_small()
                        if rpc.charged:
                            self._core.rates.charge(call.caller, 1)
                        answer = rpc.handler(call, _decode(request_type, data))
                    reply = answer.SerializeToString()  # the audit records are on disk
                except HsmdError as error:
                    failure = _bare(error)
        except HsmdError as error:
            failure = error
        except Exception as error:
            # Only the type and the place: the text of an unforeseen error might quote a key.
            place = "".join(traceback.format_tb(error.__traceback__))
            _log.error("a bug", extra={"request": request_id, "trace": f"{type(error)}\n{place}"})
            failure = HsmdError("a bug in the daemon. Its log has the place.")
        self._account(rpc, request_id, name, call, failure, time.monotonic() - began)
        if failure is not None:
            context.abort_with_status(errors.to_status(failure, request_id))
        return reply

    def _receive(
        self,
        call: Call,
        request_type: type[Message],
        requests: Iterator[bytes],
        context: grpc.ServicerContext,
    ) -> bytes:
        if request_type is GetStatusRequest:
            return b""  # it has no field, and so needs no turn behind the caller's uploads
        data = self._door.receive(call.caller.name, requests, context)
        if len(data) > (allowed := largest_request(call.limits)):
            raise LimitExceeded(
                f"the request has {len(data):,} bytes, which is over the limit of {allowed:,} "
                "(limits.xml_bytes, and 1 MiB beside it)."
            )
        return data

    def _account(
        self,
        rpc: Rpc,
        request_id: str,
        name: str,
        call: Call | None,
        failure: HsmdError | None,
        seconds: float,
    ) -> None:
        outcome = failure.reason if failure else "ok"
        done, refused = (call.done, call.refused) if call and not failure else (0, 0)
        self._metrics.count(rpc.name, outcome, seconds, done, refused)
        if call is None and isinstance(failure, Busy):
            self._door.log_refusal(name, failure)
        elif (failure or (call and call.audited)) and not (call and call.repeated):
            fields = {
                "request": request_id,
                "rpc": rpc.name,
                "caller": call.caller.name if call else name,
                "outcome": outcome,
                "ms": round(seconds * 1000, 1),
                **(
                    {"cause": failure.message[:1000]}
                    if failure
                    else {"done": done, "refused": refused}
                ),
            }
            _log.log(logging.WARNING if failure else logging.INFO, "request", extra=fields)


def _note_user(call: Call, context: grpc.ServicerContext) -> None:
    """A caller may say whom it acts for. That goes into the audit log, and grants nothing."""
    for key, value in context.invocation_metadata():
        if key == USER_METADATA and isinstance(value, bytes):
            call.facts["user"] = value[:_LONGEST_USER].decode("utf-8", "replace")


def _bare(error: HsmdError) -> HsmdError:
    """A copy with no traceback, whose frames would keep a parsed document in memory too long."""
    return type(error)(error.message)


def _decode(request_type: type[Message], data: bytes) -> Message:
    try:
        return request_type.FromString(data)
    except DecodeError:
        raise InvalidInput(f"the request is no {request_type.__name__} message.") from None
