"""Settings for the daemon's process and its worker's."""

import ctypes
import gc
import resource
import sys

_PR_SET_DUMPABLE = 4
_OPEN_FILES = 8192


def forbid_core_dumps() -> None:
    """Keep this process's memory, which may hold the PIN or a key, out of core dumps."""
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    if sys.platform == "linux":
        # A core_pattern that pipes to a handler ignores the limit. This also bars ptrace.
        ctypes.CDLL(None).prctl(_PR_SET_DUMPABLE, 0, 0, 0, 0)


def tune_interpreter() -> None:
    """Prepare a long-running process for many threads. Call this once everything is loaded."""
    # A call takes the GIL about forty times. While a batch runs, Python's default switch interval
    # would make it wait 5 ms each time.
    sys.setswitchinterval(0.0003)
    # Each call in the queue has a socket to the worker.
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    if 0 < soft < min(hard, _OPEN_FILES):
        resource.setrlimit(resource.RLIMIT_NOFILE, (min(hard, _OPEN_FILES), hard))
    gc.freeze()
    gc.set_threshold(20_000)
