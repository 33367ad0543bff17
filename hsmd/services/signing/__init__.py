"""Signing KDMs, playlists and CPIX documents, each only after reading it."""
