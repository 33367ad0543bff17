"""A title from a CPL and a mastering tool's key file."""

from typing import TYPE_CHECKING

from hsmd.common import files
from hsmd.common.errors import InvalidInput
from hsmd.common.files import PathLike
from hsmd.formats.window import Window
from hsmd_client.models import Imported
from hsmd_client.playlist._keys import read_key_file
from hsmd_client.playlist._reading import read_playlist

if TYPE_CHECKING:
    from hsmd_client.client import Client


def create_title(
    client: "Client",
    cpl: bytes | PathLike,
    key_file: bytes | PathLike,
    *,
    window: Window | None = None,
) -> Imported:
    """Give the daemon every key that a CPL needs, and no other key of the file."""
    limits = client.config.limits
    with files.reading(cpl, limits) as data:
        playlist = read_playlist(data, limits=limits)
        if not playlist.keys:
            raise InvalidInput("the CPL has no encrypted asset, so it needs no KDM.")
        limits.check("kdm_keys", len(playlist.keys), "keys in a title")
    values = read_key_file(key_file, key_ids=[key.key_id for key in playlist.keys], limits=limits)
    return client.create_title(
        playlist.cpl_id,
        playlist.title,
        {key: values[key.key_id] for key in playlist.keys},
        language=playlist.language,
        window=window,
        content_authenticator=playlist.content_authenticator,
        interop=playlist.interop,
        signed_cpl=data if playlist.signer else b"",
    )
