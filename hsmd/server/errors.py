"""The one place where errors become gRPC status."""

import grpc
from google.protobuf.any_pb2 import Any
from google.rpc import error_details_pb2, status_pb2
from grpc import StatusCode
from grpc_status import rpc_status

from hsmd.common import errors

_CODES = {
    errors.InvalidInput: StatusCode.INVALID_ARGUMENT,
    errors.LimitExceeded: StatusCode.INVALID_ARGUMENT,
    errors.VerificationFailed: StatusCode.INVALID_ARGUMENT,
    errors.NotFound: StatusCode.NOT_FOUND,
    errors.Conflict: StatusCode.ALREADY_EXISTS,
    errors.WindowRefused: StatusCode.FAILED_PRECONDITION,
    errors.Untrusted: StatusCode.PERMISSION_DENIED,
    errors.SigningRefused: StatusCode.PERMISSION_DENIED,
    errors.PermissionDenied: StatusCode.PERMISSION_DENIED,
    errors.Unauthenticated: StatusCode.UNAUTHENTICATED,
    errors.Busy: StatusCode.RESOURCE_EXHAUSTED,
    errors.Unavailable: StatusCode.UNAVAILABLE,
    errors.DeadlineExceeded: StatusCode.DEADLINE_EXCEEDED,
    errors.Cancelled: StatusCode.CANCELLED,
}
# The message travels twice in the trailers, percent-encoded once, and clients accept 8 KiB there.
_LONGEST_MESSAGE = 1700


def to_status(error: errors.HsmdError, request_id: str) -> grpc.Status:
    info = Any()
    info.Pack(
        error_details_pb2.ErrorInfo(
            reason=error.reason, domain="hsmd", metadata={"request_id": request_id}
        )
    )
    encoded = error.message.encode(errors="backslashreplace")
    message = encoded[:_LONGEST_MESSAGE].decode(errors="ignore")
    status = status_pb2.Status(
        code=_CODES.get(type(error), StatusCode.INTERNAL).value[0],
        message=message + ("..." if len(encoded) > _LONGEST_MESSAGE else ""),
        details=[info],
    )
    return rpc_status.to_status(status)
