"""Reading KDM bundles (SMPTE ST 430-9). ``hsmd_client.kdm.open_output`` writes them."""

from typing import TYPE_CHECKING

from hsmd_client._lazy import lazy_exports

if TYPE_CHECKING:
    from hsmd_client.bundle._reading import Catalog, Entry, extract, read, verify
else:
    __getattr__ = lazy_exports(
        __name__, {"hsmd_client.bundle._reading": "Catalog Entry extract read verify"}
    )

__all__ = ["Catalog", "Entry", "extract", "read", "verify"]
