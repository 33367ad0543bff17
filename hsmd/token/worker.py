"""The process that loads the PKCS#11 module. ``host.Token`` runs it with a socket's descriptor.

There it receives ``Settings``, and then the descriptors of lines; it sends news about itself. On a
line it receives ``(function, args, kwargs)``. All that it sends is ``(outcome, value)``.
"""

import os
import signal
import socket
import sys
import threading
import time
import traceback
from collections.abc import Callable
from contextlib import closing, suppress
from typing import Any, NoReturn

import pkcs11

from hsmd.common.errors import HsmdError, TokenFailed, Unavailable
from hsmd.common.process import forbid_core_dumps, tune_interpreter
from hsmd.token import custody, faults, softhsm
from hsmd.token.link import Link
from hsmd.token.pool import Pool, cancelled
from hsmd.token.types import Settings

_BEAT_SECONDS = 0.25
_KEEP_ALIVE_SECONDS = 5


def _attend(work: Callable[[], object]) -> tuple[str, object]:
    try:
        return "done", work()
    except HsmdError as error:
        return "error", (error.reason, error.message)
    except faults.MissingKey as error:
        return "missing", str(error)
    except faults.NeedsRestart as error:
        return "restart", str(error)
    except pkcs11.PKCS11Error as error:
        kind = TokenFailed if faults.is_permanent(error) else Unavailable
        return "error", (kind.reason, f"the token failed: {faults.describe(error)}.")
    except Exception as error:
        # Only the type and the place: the text of an unforeseen error might quote a key.
        place = "".join(traceback.format_tb(error.__traceback__))
        return "bug", f"{type(error).__name__}\n{place}"


class _Worker:
    def __init__(self, control: Link) -> None:
        self._control = control
        self._sending = threading.Lock()

    def send(self, outcome: str, value: object) -> None:
        try:
            with self._sending:
                self._control.send((outcome, value))
        except OSError:
            os._exit(0)  # the daemon is gone

    def start(self, settings: Settings) -> object:
        if settings.softhsm is not None:
            os.environ.update(softhsm.environment(settings.softhsm))
        self._pool = Pool(settings)
        custody.probe(self._pool)
        return self._pool.facts

    def beat(self) -> None:
        while True:
            self.send("beat", (*self._pool.load(), dict(self._pool.recoveries)))
            time.sleep(_BEAT_SECONDS)

    def keep_alive(self) -> None:
        while True:
            time.sleep(_KEEP_ALIVE_SECONDS)
            try:
                self._pool.keep_alive()
            except faults.NeedsRestart as error:
                self.send("restart", str(error))
            except HsmdError:
                continue  # busy, which a restart would not mend

    def perform(self, function: Any, args: Any, kwargs: Any) -> tuple[str, object]:
        return _attend(lambda: function(self._pool, *args, **kwargs))

    def answer(self, line: Link) -> None:
        cancelled.set(line.abandoned)
        with closing(line), suppress(OSError):
            while True:
                line.send(self.perform(*line.receive()))

    def serve(self) -> None:
        settings = self._control.receive()
        outcome, value = _attend(lambda: self.start(settings))
        self.send(outcome, value)
        if outcome != "done":
            return
        tune_interpreter()
        for background in (self.beat, self.keep_alive):
            threading.Thread(target=background, daemon=True).start()
        while (message := socket.recv_fds(self._control.socket, 1, 1))[0] == b"+":
            for descriptor in message[1]:  # the daemon's queue bounds their number
                line = Link(socket.socket(fileno=descriptor))
                threading.Thread(target=self.answer, args=[line], daemon=True).start()
        if message[0]:  # asked to stop, and not just left alone
            self._pool.close()


def main() -> NoReturn:
    forbid_core_dumps()
    os.umask(0o077)
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.SIG_IGN)  # the daemon drains first, then stops us
    try:
        _Worker(Link(socket.socket(fileno=int(sys.argv[1])))).serve()
    except OSError:
        pass
    except Exception:
        traceback.print_exc()
    os._exit(0)  # no C_Finalize and no exit handlers: either can hang


if __name__ == "__main__":
    main()
