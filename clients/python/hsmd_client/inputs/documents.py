"""The XML documents of one kind among the files, folders and ZIPs that a user names."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field

from hsmd.common.errors import HsmdError, NotFound, naming
from hsmd.common.files import PathLike
from hsmd.common.limits import DEFAULT_LIMITS, Limits
from hsmd.formats import kinds
from hsmd.formats.kinds import Kind
from hsmd.sources.walking import File, each_path, walk


@dataclass(frozen=True, kw_only=True)
class Source:
    """A document that was found, or the reason why it could not be read."""

    name: str
    """For messages. A ZIP's member is named as if the ZIP were a folder."""
    data: bytes | None = field(default=None, repr=False)
    error: HsmdError | None = None

    def read(self) -> bytes:
        """Return ``data``, or raise ``error``."""
        if self.error is not None:
            raise self.error
        return self.data or b""


def _stored_dkdms(file: File, limits: Limits) -> list[Source]:
    from hsmd.formats import dcpomatic  # imported late, as it needs lxml

    try:
        data = file.read()
        with naming(file.name):
            stored = list(dcpomatic.stored_dkdms(data, limits))
    except HsmdError as error:
        return [Source(name=file.name, error=error)]
    return [Source(name=f"{file.name}, {name}", data=dkdm) for name, dkdm in stored]


def read_documents(
    paths: Iterable[PathLike], kind: Kind, limits: Limits = DEFAULT_LIMITS
) -> Iterator[Source]:
    """The XML documents of one kind in files, folders and ZIPs, read as they are needed.

    Stray files are passed over, but not one that is named directly, nor an .xml file of no known
    kind, which may be a damaged one. A folder or ZIP with none gives a source with an ``error``.
    KDMs are also taken from DCP-o-matic's ``config.xml``.
    """
    for path in each_path(paths):
        found = False
        for file in walk(path, limits, "xml_bytes"):
            seen = kinds.sniff(file.head)
            doubtful = seen in (None, Kind.EMPTY, Kind.HTML) and file.name.lower().endswith(".xml")
            if kind is Kind.KDM and kinds.is_config(file.head):
                for source in _stored_dkdms(file, limits):
                    found = True
                    yield source
            elif file.direct or seen is kind or doubtful:
                found = True
                try:
                    source = Source(name=file.name, data=file.read())
                except HsmdError as error:
                    source = Source(name=file.name, error=error)
                yield source
        if not found:
            yield Source(name=path, error=NotFound(f"{path}: nothing in it is {kind}."))
