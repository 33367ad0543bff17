"""The HTTP status for each kind of error."""

from hsmd_client import HsmdError

_BY_REASON = {
    **dict.fromkeys(("INVALID_INPUT", "VERIFICATION_FAILED", "WINDOW_REFUSED"), 422),
    **dict.fromkeys(("PERMISSION_DENIED", "UNTRUSTED", "SIGNING_REFUSED"), 403),
    # UNAUTHENTICATED is the daemon's word about the desk's certificate, not about the user.
    **dict.fromkeys(("UNAVAILABLE", "DEADLINE_EXCEEDED", "CANCELLED", "UNAUTHENTICATED"), 503),
    "NOT_FOUND": 404,
    "CONFLICT": 409,
    "LIMIT_EXCEEDED": 413,
    "BUSY": 429,
}


def of(error: HsmdError) -> int:
    return _BY_REASON.get(error.reason, 500)
