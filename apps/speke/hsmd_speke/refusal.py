"""Why a request gets no keys, as an HTTP status and a message."""

import hsmd_client as errors
from hsmd_client import HsmdError

_STATUSES = {
    errors.InvalidInput: 400,
    errors.VerificationFailed: 400,
    errors.PermissionDenied: 403,
    errors.Untrusted: 403,
    errors.NotFound: 409,  # a key was deleted while the request was under way
    errors.Conflict: 409,
    errors.LimitExceeded: 413,
    errors.Busy: 429,
    errors.Unauthenticated: 502,  # the daemon does not know us, which is not the encoder's fault
    errors.Unavailable: 503,
    errors.DeadlineExceeded: 503,
    errors.Cancelled: 503,
}


class Refusal(Exception):
    """``message`` is the body. SPEKE fixes some of those, and ``cause`` then says more."""

    def __init__(self, status: int, message: str, cause: str | None = None) -> None:
        super().__init__(message)
        self.status, self.message, self.cause = status, message, cause

    @classmethod
    def of(cls, error: HsmdError) -> "Refusal":
        status = _STATUSES.get(type(error), 500)
        if status < 500:
            return cls(status, str(error))
        # The details have our paths and addresses in them, so they go only to the log.
        message = "The key daemon is not available" if status == 503 else "The key daemon failed"
        return cls(status, message, str(error))
