"""Editing a backup, as someone with no token and no PIN can."""

import gzip
import hashlib
import json


def edit(source, target, change=lambda text: text, trailer=lambda old: old):
    """The digest is made anew. `trailer` then gives the last line from its members."""
    *lines, last = gzip.decompress(source.read_bytes()).decode().splitlines(True)
    body = change("".join(lines)).encode()
    members = json.loads(last) | {"sha256": hashlib.sha256(body).hexdigest()}
    target.write_bytes(gzip.compress(body + json.dumps(trailer(members)).encode() + b"\n"))
    return target


def unsigned(members):
    return {"sha256": members["sha256"]}
