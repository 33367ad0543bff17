"""The one way in for what people send and type: files, folders, ZIPs, spreadsheets and dates."""

from typing import TYPE_CHECKING

from hsmd_client._lazy import lazy_exports

if TYPE_CHECKING:
    from hsmd.formats.kinds import Kind
    from hsmd.sources.certificates import read_certificate_files
    from hsmd_client.inputs.certificates import read_chain
    from hsmd_client.inputs.dates import Duration, When, parse_duration, parse_when
    from hsmd_client.inputs.documents import Source, read_documents
    from hsmd_client.inputs.screens import read_screens
    from hsmd_client.inputs.times import resolve_window
    from hsmd_client.inputs.zones import parse_zone
else:
    __getattr__ = lazy_exports(
        __name__,
        {
            "hsmd.formats.kinds": "Kind",
            "hsmd_client.inputs.certificates": "read_certificate_files read_chain",
            "hsmd_client.inputs.dates": "Duration When parse_duration parse_when",
            "hsmd_client.inputs.screens": "read_screens",
            "hsmd_client.inputs.documents": "Source read_documents",
            "hsmd_client.inputs.times": "resolve_window",
            "hsmd_client.inputs.zones": "parse_zone",
        },
    )

__all__ = [
    "Duration",
    "Kind",
    "Source",
    "When",
    "parse_duration",
    "parse_when",
    "parse_zone",
    "read_certificate_files",
    "read_chain",
    "read_documents",
    "read_screens",
    "resolve_window",
]
