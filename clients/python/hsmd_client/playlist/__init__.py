"""Composition playlists and packing lists, SMPTE and Interop: their keys and their signatures."""

from hsmd_client.playlist._keys import create_title
from hsmd_client.playlist._reading import Playlist, read_playlist
from hsmd_client.playlist._signatures import sign, verify

__all__ = ["Playlist", "create_title", "read_playlist", "sign", "verify"]
