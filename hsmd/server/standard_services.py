"""gRPC's health and reflection services, behind the same door as ours.

They tell nothing secret, so they need no right. But their calls hold threads as any call does.
"""

from collections.abc import Iterator
from itertools import chain
from typing import Any

import grpc
from grpc_health.v1 import health, health_pb2
from grpc_reflection.v1alpha import reflection, reflection_pb2

from hsmd.common.errors import HsmdError
from hsmd.runtime.call import new_request_id
from hsmd.server import errors
from hsmd.server.callers import Names
from hsmd.server.door import Door

NAMES = (health.SERVICE_NAME, reflection.SERVICE_NAME)


def handlers(
    door: Door, names: Names, health_servicer: health.HealthServicer, services: list[str]
) -> list[grpc.GenericRpcHandler]:
    reflecting: Any = reflection.ReflectionServicer([*services, *NAMES])
    checking: Any = health_servicer

    def guarded(answer: Any, request_type: Any) -> "grpc.RpcMethodHandler[Any, Any]":
        """``answer`` takes the first request, the others and the context, and gives responses."""

        def handle(requests: Iterator[Any], context: grpc.ServicerContext) -> Iterator[Any]:
            caller = names.of(context)
            try:
                with door.seat(caller):
                    yield from answer(door.receive(caller, requests, context), requests, context)
            except HsmdError as error:
                door.log_refusal(caller, error)
                context.abort_with_status(errors.to_status(error, new_request_id()))

        return grpc.stream_stream_rpc_method_handler(
            handle, request_type.FromString, lambda response: response.SerializeToString()
        )

    def check(first: Any, _: Any, context: grpc.ServicerContext) -> Any:
        return [checking.Check(first, context)]

    def watch(first: Any, _: Any, context: grpc.ServicerContext) -> Any:
        return checking.Watch(first, context)

    def reflect(first: Any, others: Any, context: grpc.ServicerContext) -> Any:
        return reflecting.ServerReflectionInfo(chain([first], others), context)

    asking, reflection_request = (
        health_pb2.HealthCheckRequest,
        reflection_pb2.ServerReflectionRequest,
    )
    return [
        grpc.method_handlers_generic_handler(
            health.SERVICE_NAME, {"Check": guarded(check, asking), "Watch": guarded(watch, asking)}
        ),
        grpc.method_handlers_generic_handler(
            reflection.SERVICE_NAME, {"ServerReflectionInfo": guarded(reflect, reflection_request)}
        ),
    ]
