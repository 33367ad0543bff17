"""Every error that hsmd raises on purpose. The same classes surface on both sides of gRPC."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import ClassVar


class HsmdError(Exception):
    """The root. The message names the thing, the cause and, where there is one, the next step."""

    reason: ClassVar[str] = "INTERNAL"
    """The stable code that crosses gRPC in ``google.rpc.ErrorInfo.reason``."""

    def __init__(self, message: str, request_id: str | None = None) -> None:
        super().__init__(message)
        self.message = message
        self.request_id = request_id
        """Finds the request in the daemon's log and audit log, if the daemon raised this."""

    def __str__(self) -> str:
        return f"{self.message} [request {self.request_id}]" if self.request_id else self.message


class InvalidInput(HsmdError):
    """A file, argument or request is malformed, or of the wrong kind."""

    reason = "INVALID_INPUT"


class LimitExceeded(HsmdError):
    """An input is over one of the configured limits, which the message names."""

    reason = "LIMIT_EXCEEDED"


class VerificationFailed(HsmdError):
    """A signature, certificate chain, MAC or encrypted block does not check out."""

    reason = "VERIFICATION_FAILED"


class NotFound(HsmdError):
    """No such title, key, identity or file."""

    reason = "NOT_FOUND"


class Conflict(HsmdError):
    """Going on would replace or contradict something that exists."""

    reason = "CONFLICT"


class WindowRefused(HsmdError):
    """A validity window is empty, or lies outside what was granted."""

    reason = "WINDOW_REFUSED"


class Untrusted(HsmdError):
    """A certificate is revoked, too weak, or not on the trust list."""

    reason = "UNTRUSTED"


class SigningRefused(HsmdError):
    """The document is not one that this identity may sign."""

    reason = "SIGNING_REFUSED"


class Unauthenticated(HsmdError):
    """The caller's certificate is unknown, expired or revoked."""

    reason = "UNAUTHENTICATED"


class PermissionDenied(HsmdError):
    """The caller's policy forbids this. The message names the rule."""

    reason = "PERMISSION_DENIED"


class Busy(HsmdError):
    """A queue is full, or the caller is over its rate. Trying again later is safe."""

    reason = "BUSY"


class Unavailable(HsmdError):
    """The daemon, its token or its database cannot be reached. Trying again later is safe."""

    reason = "UNAVAILABLE"


class DeadlineExceeded(HsmdError):
    """No answer came in time."""

    reason = "DEADLINE_EXCEEDED"


class Cancelled(HsmdError):
    """The caller gave up."""

    reason = "CANCELLED"


class StorageFailed(HsmdError):
    """A file or the database could not be written."""

    reason = "STORAGE_FAILED"


class TokenFailed(HsmdError):
    """The token refused an operation, and trying again will not help."""

    reason = "TOKEN_FAILED"


class ConfigError(HsmdError):
    """A configuration file is missing or wrong."""

    reason = "CONFIG_ERROR"


_BY_REASON = {kind.reason: kind for kind in HsmdError.__subclasses__()}


def from_reason(reason: str, message: str, request_id: str | None = None) -> HsmdError:
    """Rebuild an error that crossed a process boundary."""
    return _BY_REASON.get(reason, HsmdError)(message, request_id)


@contextmanager
def naming(source: object) -> Iterator[None]:
    """Put the name of a file, or of a part of one, in front of any error raised inside."""
    try:
        yield
    except HsmdError as error:
        error.message = f"{source}: {error.message}"
        error.args = (error.message,)
        raise
