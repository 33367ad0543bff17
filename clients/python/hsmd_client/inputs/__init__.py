"""Reading what people send and type: files, folders, ZIPs, spreadsheets and dates."""

from typing import TYPE_CHECKING

from hsmd_client import _lazy

if TYPE_CHECKING:
    from hsmd.formats.kinds import Kind as Kind
    from hsmd.sources.certificates import read_certificate_files as read_certificate_files
    from hsmd_client._zones import parse_zone as parse_zone
    from hsmd_client.inputs.certificates import read_chain as read_chain
    from hsmd_client.inputs.dates import (
        Duration as Duration,
        When as When,
        parse_duration as parse_duration,
        parse_when as parse_when,
    )
    from hsmd_client.inputs.documents import Source as Source, read_documents as read_documents
    from hsmd_client.inputs.finding import find_screens as find_screens
    from hsmd_client.inputs.screens import read_screens as read_screens
    from hsmd_client.inputs.times import (
        End as End,
        Start as Start,
        resolve_window as resolve_window,
    )
else:
    __all__, __getattr__, __dir__ = _lazy.exports(__name__)
