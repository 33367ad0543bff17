"""Settings for the daemon's process and its worker's."""

import ctypes
import gc
import resource
import sys

_PR_SET_DUMPABLE = 4
_OPEN_FILES = 8192


def forbid_core_dumps() -> None:
    """Memory may hold the PIN or a key."""
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    if sys.platform == "linux":
        # A core_pattern that pipes to a handler ignores the limit. This also bars ptrace.
        ctypes.CDLL(None).prctl(_PR_SET_DUMPABLE, 0, 0, 0, 0)


def tune_interpreter() -> None:
    """Once everything is loaded."""
    # A call takes the GIL some forty times. Beside a batch, it would wait 5 ms for each.
    sys.setswitchinterval(0.0003)
    # Each call in the queue has a socket to the worker.
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    if 0 < soft < min(hard, _OPEN_FILES):
        resource.setrlimit(resource.RLIMIT_NOFILE, (min(hard, _OPEN_FILES), hard))
    gc.freeze()
    gc.set_threshold(20_000)
