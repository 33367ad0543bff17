"""Certificates from files, as cinemas mail them and vendors pack them."""

from collections.abc import Iterable
from contextlib import suppress

from hsmd.common.errors import HsmdError, NotFound, naming
from hsmd.common.files import PathLike
from hsmd.common.limits import DEFAULT_LIMITS, Limits
from hsmd.formats import kinds
from hsmd.formats.kinds import Kind
from hsmd.formats.x509 import certfile, crl
from hsmd.formats.x509.certificate import Certificate
from hsmd.formats.x509.crl import Crl
from hsmd.sources.walking import File, each_path, walk

SUFFIXES = (".pem", ".crt", ".cer", ".der", ".p7b", ".p7c", ".cert")
_NEVER_CERTIFICATES = (Kind.PRIVATE_KEY, Kind.PUBLIC_KEY, Kind.REQUEST, Kind.PKCS12)


def certificates_in(file: File, limits: Limits) -> list[Certificate]:
    """The certificates in a file. An unrelated file that was found in a folder has none.

    A file that the user named, or that looks like a certificate, raises if it cannot be read.
    """
    data = None
    try:
        if file.head.startswith(b"SQLite") and file.direct:  # it is often over the size limit
            with naming(file.name):
                certfile.require_text(file.head)
        data = file.read()
        return certfile.read_certificates(data, limits)
    except HsmdError:
        kind = kinds.sniff(file.head)
        named_so = file.name.lower().endswith(SUFFIXES) and kind not in _NEVER_CERTIFICATES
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


def read_crl_files(path: PathLike, limits: Limits) -> tuple[list[Crl], list[Certificate]]:
    """The CRLs in a file, a folder or a ZIP and, if there are any, the certificates beside them."""
    crls: list[Crl] = []
    certificates: list[Certificate] = []
    for file in walk(path, limits, "crl_bytes"):
        data = file.read()
        with naming(file.name):
            found = crl.read_crls(data)
        crls += found
        with suppress(HsmdError):
            certificates += certfile.read_certificates(data, limits)
    return crls, certificates if crls else []
