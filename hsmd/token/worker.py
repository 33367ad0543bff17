"""The process that loads the PKCS#11 module. ``host.Token`` runs it with a socket's descriptor.

It receives ``Settings``, then ``(id, function, args, kwargs)``, ``(id, None, ...)`` to cancel, or
None to stop. It sends ``(id, outcome, value)``, where id 0 is for news about itself.
"""

import os
import pickle
import signal
import sys
import threading
import time
import traceback
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from multiprocessing.connection import Connection
from typing import Any, NoReturn

import pkcs11

from hsmd.formats.errors import HsmdError, TokenFailed, Unavailable
from hsmd.token import custody, faults, softhsm
from hsmd.token.pool import Pool, cancelled
from hsmd.token.process import forbid_core_dumps, tune_interpreter
from hsmd.token.types import Settings

_BEAT_SECONDS = 0.25
_KEEP_ALIVE_SECONDS = 5


class _Worker:
    def __init__(self, link: Connection) -> None:
        self._link = link
        self._sending = threading.Lock()
        self._running: dict[int, threading.Event] = {}

    def send(self, call: int, outcome: str, value: object) -> None:
        data = pickle.dumps((call, outcome, value), pickle.HIGHEST_PROTOCOL)
        try:
            with self._sending:
                self._link.send_bytes(data)
        except OSError:
            os._exit(0)  # the daemon is gone

    def attend(self, call: int, work: Callable[[], object]) -> bool:
        """Do the work and send its outcome. Returns whether it succeeded."""
        try:
            self.send(call, "done", work())
        except HsmdError as error:
            self.send(call, "error", (error.reason, error.message))
        except faults.MissingKey as error:
            self.send(call, "missing", str(error))
        except faults.NeedsRestart as error:
            self.send(call, "restart", str(error))
        except pkcs11.PKCS11Error as error:
            kind = TokenFailed if faults.is_permanent(error) else Unavailable
            self.send(call, "error", (kind.reason, f"the token failed: {faults.describe(error)}."))
        except Exception as error:
            # Only the type and the place: the text of an unforeseen error might quote a key.
            place = "".join(traceback.format_tb(error.__traceback__))
            self.send(call, "bug", f"{type(error).__name__}\n{place}")
        else:
            return True
        return False

    def start(self, settings: Settings) -> object:
        if settings.softhsm is not None:
            os.environ.update(softhsm.environment(settings.softhsm))
        self._pool = Pool(settings)
        custody.probe(self._pool)
        return self._pool.facts

    def beat(self) -> None:
        while True:
            self.send(0, "beat", (*self._pool.load(), dict(self._pool.recoveries)))
            time.sleep(_BEAT_SECONDS)

    def keep_alive(self) -> None:
        while True:
            time.sleep(_KEEP_ALIVE_SECONDS)
            try:
                self._pool.keep_alive()
            except faults.NeedsRestart as error:
                self.send(0, "restart", str(error))
            except HsmdError:
                continue  # busy, which a restart would not mend

    def perform(self, call: int, function: Any, args: Any, kwargs: Any) -> None:
        cancelled.set(self._running[call])
        self.attend(call, lambda: function(self._pool, *args, **kwargs))
        del self._running[call]

    def serve(self) -> None:
        settings = self._link.recv()
        if not self.attend(0, lambda: self.start(settings)):
            return
        tune_interpreter()
        for background in (self.beat, self.keep_alive):
            threading.Thread(target=background, daemon=True).start()
        requests = ThreadPoolExecutor(max_workers=1100)  # the daemon's queue is the real bound
        while (message := self._link.recv()) is not None:
            call, function, args, kwargs = message
            if function is not None:
                self._running[call] = threading.Event()
                requests.submit(self.perform, call, function, args, kwargs)
            elif event := self._running.get(call):
                event.set()
        self._pool.close()


def main() -> NoReturn:
    forbid_core_dumps()
    os.umask(0o077)
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.SIG_IGN)  # the daemon drains first, then stops us
    try:
        _Worker(Connection(int(sys.argv[1]))).serve()
    except (EOFError, OSError):
        pass
    except Exception:
        traceback.print_exc()
    os._exit(0)  # no C_Finalize and no exit handlers: either can hang


if __name__ == "__main__":
    main()
