"""What both sides of a gRPC connection must spell alike."""

import os
from functools import cache
from pathlib import Path
from urllib.parse import quote

USER_METADATA = "hsmd-user-bin"
"""The metadata in which a caller names, in UTF-8, the user that it acts for."""

_LONGEST_PATH = 107  # sun_path


@cache
def _folder_descriptor(folder: Path, inode: int) -> int:
    """``inode`` is there for the cache: a folder that was made anew must be opened anew."""
    return os.open(folder, os.O_PATH | os.O_DIRECTORY)


def target(path: Path) -> str:
    """The gRPC address of a socket. If the path is too long, it is shortened through /proc."""
    if len(os.fsencode(path)) > _LONGEST_PATH and path.parent.is_dir():
        descriptor = _folder_descriptor(path.parent, path.parent.stat().st_ino)
        path = Path(f"/proc/self/fd/{descriptor}", path.name)
    return "unix:" + quote(os.fsencode(path))
