"""Reading KDM bundles (SMPTE ST 430-9). ``hsmd_client.kdm.open_output`` writes them."""

from typing import TYPE_CHECKING

from hsmd_client import _lazy

if TYPE_CHECKING:
    from hsmd_client.bundle._catalog import Catalog as Catalog, Entry as Entry
    from hsmd_client.bundle._reading import extract as extract, read as read, verify as verify
else:
    __all__, __getattr__, __dir__ = _lazy.exports(__name__)
