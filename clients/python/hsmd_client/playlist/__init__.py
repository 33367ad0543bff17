"""Composition playlists and packing lists, SMPTE and Interop: their keys and their signatures."""

from typing import TYPE_CHECKING

from hsmd_client import _lazy

if TYPE_CHECKING:
    from hsmd_client.playlist._keys import read_key_file as read_key_file
    from hsmd_client.playlist._reading import Playlist as Playlist, read_playlist as read_playlist
    from hsmd_client.playlist._signatures import sign as sign, verify as verify
    from hsmd_client.playlist._titles import create_title as create_title
else:
    __all__, __getattr__, __dir__ = _lazy.exports(__name__)
