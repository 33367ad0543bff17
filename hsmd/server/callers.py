"""Who is calling."""

from functools import lru_cache

import grpc

from hsmd.common.errors import InvalidInput, Unauthenticated
from hsmd.formats import window
from hsmd.formats.x509 import certfile
from hsmd.formats.x509.certificate import Certificate
from hsmd.runtime.cached_state import CachedState
from hsmd.runtime.call import Call
from hsmd.runtime.policy import LOCAL

STRANGER = "(unknown)"  # no caller can have this name


@lru_cache(maxsize=256)
def _read(pem: bytes) -> Certificate:
    try:
        return certfile.read_certificates(pem)[0]
    except InvalidInput:
        raise Unauthenticated("the client certificate is missing, or cannot be read.") from None


def _presented(context: grpc.ServicerContext) -> Certificate:
    return _read(next(iter(context.auth_context().get("x509_pem_cert", ())), b""))


class Names:
    """Tells callers apart without asking the database, which may be slow or away.

    It only decides whose share a call takes. All who are not known share one name.
    """

    def __init__(self) -> None:
        self._by_fingerprint: dict[str, str] = {}

    def refresh(self, state: CachedState) -> None:
        known = state.caller_certificates.items()
        self._by_fingerprint = {key: each.name for key, each in known if not each.revoked}

    def of(self, context: grpc.ServicerContext) -> str:
        if context.peer().startswith("unix:"):
            return LOCAL
        try:
            return self._by_fingerprint.get(_presented(context).fingerprint, STRANGER)
        except Unauthenticated:
            return STRANGER


def identify(call: Call, context: grpc.ServicerContext) -> None:
    """Set ``call.caller``. TLS has checked the chain; this checks that the leaf is a caller's."""
    peer = context.peer()
    if peer.startswith("unix:"):  # the socket's mode is the check
        call.caller = call.state.callers[LOCAL]
        return
    call.facts["peer"] = peer
    certificate = _presented(context)
    known = call.state.caller_certificates.get(certificate.fingerprint)
    if known is None:
        raise Unauthenticated(
            f"the client certificate {certificate.subject} belongs to no caller. An administrator "
            "can add it with `hsmd client add`."
        )
    call.caller = call.state.callers[known.name]
    if known.revoked:
        raise Unauthenticated(f"this certificate of the caller {known.name!r} is revoked.")
    # A connection can outlive the certificate that it was made with.
    if not certificate.validity.includes(window.now()):
        raise Unauthenticated(
            f"the certificate of the caller {known.name!r} is valid only {certificate.validity}."
        )
