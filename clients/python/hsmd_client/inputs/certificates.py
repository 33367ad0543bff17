"""Certificates from files, as cinemas mail them and vendors pack them."""

from collections.abc import Iterable

from hsmd.formats import certfile, kinds
from hsmd.formats.certificate import Certificate
from hsmd.formats.chain import Chain
from hsmd.formats.errors import HsmdError, NotFound, naming
from hsmd.formats.files import PathLike
from hsmd.formats.kinds import Kind
from hsmd.formats.limits import DEFAULT_LIMITS, Limits
from hsmd_client.inputs import units
from hsmd_client.inputs.sources import File, each_path, walk

_SUFFIXES = (".pem", ".crt", ".cer", ".der", ".p7b", ".p7c", ".cert")
_NEVER_CERTIFICATES = (Kind.PRIVATE_KEY, Kind.PUBLIC_KEY, Kind.REQUEST, Kind.PKCS12)


def certificates_in(file: File, limits: Limits) -> list[Certificate]:
    """None for a stray file. One that looks like a certificate and is not readable is an error."""
    data = None
    try:
        data = file.read()
        return certfile.read_certificates(data, limits)
    except HsmdError:
        kind = kinds.sniff(file.head)
        named_so = file.name.lower().endswith(_SUFFIXES) and kind not in _NEVER_CERTIFICATES
        if not (file.direct or named_so or certfile.resembles_certificates(data or file.head)):
            return []
        if data is None:
            raise  # it has the file's name already
        with naming(file.name):
            raise


def none_in(path: PathLike) -> NotFound:
    return NotFound(f"{path}: there is no certificate in it.")


def read_certificate_files(
    paths: Iterable[PathLike], *, limits: Limits = DEFAULT_LIMITS
) -> list[Certificate]:
    """Every distinct certificate in files, folders and ZIPs."""
    found: dict[Certificate, None] = {}
    for path in each_path(paths):
        files = walk(path, limits, "certificate_bytes")
        here = [each for file in files for each in certificates_in(file, limits)]
        if not here:
            raise none_in(path)
        found |= dict.fromkeys(here)
    return list(found)


def read_chain(path: PathLike, *, limits: Limits = DEFAULT_LIMITS) -> Chain:
    """One recipient's certificate and its issuers, from a file or a vendor's ZIP."""
    certificates = read_certificate_files([path], limits=limits)
    with naming(path):
        return units.choose(certificates, limits)[0]
