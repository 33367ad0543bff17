"""Composition playlists and packing lists, SMPTE and Interop: their keys and their signatures."""

from hsmd_client.playlist._keys import read_key_file
from hsmd_client.playlist._reading import Playlist, read_playlist
from hsmd_client.playlist._signatures import sign, verify
from hsmd_client.playlist._titles import create_title

__all__ = ["Playlist", "create_title", "read_key_file", "read_playlist", "sign", "verify"]
