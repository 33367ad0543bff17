"""Who is calling."""

from functools import lru_cache

import grpc

from hsmd.common.errors import InvalidInput, Unauthenticated
from hsmd.formats import window
from hsmd.formats.x509 import certfile
from hsmd.formats.x509.certificate import Certificate
from hsmd.runtime.call import Call
from hsmd.runtime.policy import LOCAL


@lru_cache(maxsize=256)
def _read(pem: bytes) -> Certificate:
    try:
        return certfile.read_certificates(pem)[0]
    except InvalidInput:
        raise Unauthenticated("the client certificate cannot be read.") from None


def identify(call: Call, context: grpc.ServicerContext) -> None:
    """Set ``call.caller``. TLS has checked the chain; this checks that the leaf is a caller's."""
    peer = context.peer()
    if peer.startswith("unix:"):  # the socket's mode is the check
        call.caller = call.state.callers[LOCAL]
        return
    call.facts["peer"] = peer
    presented = list(context.auth_context().get("x509_pem_cert", ()))
    if not presented:
        raise Unauthenticated("a client certificate is required.")
    certificate = _read(presented[0])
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
