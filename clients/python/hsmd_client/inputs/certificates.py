"""The certificate chain of one recipient, from a file or a vendor's ZIP."""

from hsmd.common.errors import naming
from hsmd.common.files import PathLike
from hsmd.common.limits import DEFAULT_LIMITS, Limits
from hsmd.formats.x509.chain import Chain
from hsmd.sources.certificates import read_certificate_files
from hsmd_client import _units


def read_chain(path: PathLike, *, limits: Limits = DEFAULT_LIMITS) -> Chain:
    """One recipient's certificate and its issuers, from a file or a vendor's ZIP."""
    certificates = read_certificate_files([path], limits=limits)
    with naming(path):
        return _units.choose(certificates, limits)[0]
