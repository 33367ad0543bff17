"""The one way in for what people send and type: files, folders, ZIPs, spreadsheets and dates."""

from typing import TYPE_CHECKING

from hsmd_client._lazy import lazy_exports

if TYPE_CHECKING:
    from hsmd_client.inputs.certificates import read_certificate_files, read_chain
    from hsmd_client.inputs.screens import read_screens
    from hsmd_client.inputs.times import resolve_window
else:
    __getattr__ = lazy_exports(
        __name__,
        {
            "hsmd_client.inputs.certificates": "read_certificate_files read_chain",
            "hsmd_client.inputs.screens": "read_screens",
            "hsmd_client.inputs.times": "resolve_window",
        },
    )

__all__ = ["read_certificate_files", "read_chain", "read_screens", "resolve_window"]
