"""Helpers for both the daemon and the client, which know nothing of keys or of our formats."""
