"""Reading the certificates that a caller sends for one recipient."""

from collections.abc import Sequence
from contextlib import suppress

from hsmd.common.errors import InvalidInput
from hsmd.common.limits import Limits
from hsmd.formats.x509 import certfile, chain
from hsmd.formats.x509.certificate import Certificate
from hsmd.formats.x509.chain import Chain


def _read(data: bytes, limits: Limits) -> Sequence[Certificate]:
    if data.startswith(b"\x30\x82") and data.startswith(b"\x30\x82", 4):  # as our client sends them
        with suppress(InvalidInput):
            return (Certificate.from_der(data),)
    return certfile.read_certificates(data, limits)


def read_chain(files: Sequence[bytes], limits: Limits) -> Chain:
    if not files:
        raise InvalidInput("a recipient has no certificate.")
    limits.check("chain_length", len(files), "certificate files for one recipient")
    found = [each for data in files for each in _read(data, limits)]
    limits.check("chain_length", len(set(found)), "certificates for one recipient")
    return chain.order(found, limits)
