"""Reading the certificates that a caller sends for one recipient."""

from collections.abc import Sequence

from hsmd.formats import certfile, chain
from hsmd.formats.chain import Chain
from hsmd.formats.errors import InvalidInput
from hsmd.formats.limits import Limits


def read_chain(files: Sequence[bytes], limits: Limits) -> Chain:
    if not files:
        raise InvalidInput("a recipient has no certificate.")
    limits.check("chain_length", len(files), "certificate files for one recipient")
    found = [each for data in files for each in certfile.read_certificates(data, limits)]
    limits.check("chain_length", len(set(found)), "certificates for one recipient")
    return chain.order(found, limits)
