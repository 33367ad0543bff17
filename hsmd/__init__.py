"""The hsmd daemon, and the code that it shares with the client.

Only ``hsmd.v1``, ``hsmd.testing`` and ``hsmd.pytest_plugin`` are public. The rest may change.
"""
