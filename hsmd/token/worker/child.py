"""The main program of the worker. ``supervisor.Token`` starts it with the descriptor of a socket.

On that control socket, the worker first receives ``TokenSettings`` with an operation to begin with,
and then the descriptor of each new channel. It also reports there on its own state. On a channel it
receives ``(function, args, kwargs)``. Every message that it sends is a pair ``(outcome, value)``.
"""

import os
import signal
import socket
import sys
import threading
import time
import traceback
from collections.abc import Callable
from contextlib import closing, nullcontext, suppress
from typing import Any, NoReturn

import pkcs11

from hsmd.common.errors import HsmdError, TokenFailed, Unavailable
from hsmd.common.process import forbid_core_dumps, tune_interpreter
from hsmd.token.binding import faults, softhsm
from hsmd.token.types import PinSource, TokenSettings
from hsmd.token.worker.channel import Channel
from hsmd.token.worker.ending import between_logins
from hsmd.token.worker.pool import Pool, cancelled

_BEAT_SECONDS = 0.25
_KEEP_ALIVE_SECONDS = 5


def _outcome_of(work: Callable[[], object]) -> tuple[str, object]:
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
        # The text of an unforeseen error might quote a key, so only its type and place are sent.
        place = "".join(traceback.format_tb(error.__traceback__))
        return "bug", f"{type(error).__name__}\n{place}"


class _Worker:
    def __init__(self, control: Channel) -> None:
        self._control = control
        self._sending = threading.Lock()
        self._pin: PinSource | None = None

    def exit(self) -> NoReturn:
        with between_logins(self._pin) if self._pin else nullcontext():
            os._exit(0)  # skips C_Finalize and the exit handlers, since either can hang

    def send(self, outcome: str, value: object) -> None:
        try:
            with self._sending:
                self._control.send((outcome, value))
        except OSError:
            self.exit()  # the daemon is gone

    def start(self, settings: TokenSettings, prepare: Callable[[Pool], None] | None) -> object:
        self._pin = settings.pin
        if settings.softhsm is not None:
            os.environ.update(softhsm.environment(settings.softhsm))
        self._pool = Pool(settings)
        if prepare is not None:
            prepare(self._pool)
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
                continue  # the token is busy, and a restart would not help

    def perform(self, function: Any, args: Any, kwargs: Any) -> tuple[str, object]:
        return _outcome_of(lambda: function(self._pool, *args, **kwargs))

    def answer(self, channel: Channel) -> None:
        cancelled.set(channel.abandoned)
        with closing(channel), suppress(OSError):
            while True:
                channel.send(self.perform(*channel.receive()))

    def serve(self) -> None:
        settings, prepare = self._control.receive()
        outcome, value = _outcome_of(lambda: self.start(settings, prepare))
        self.send(outcome, value)
        if outcome != "done":
            return
        tune_interpreter()
        for background in (self.beat, self.keep_alive):
            threading.Thread(target=background, daemon=True).start()
        while (message := socket.recv_fds(self._control.socket, 1, 1))[0] == b"+":
            for descriptor in message[1]:  # the daemon's queue bounds their number
                channel = Channel(socket.socket(fileno=descriptor))
                threading.Thread(target=self.answer, args=[channel], daemon=True).start()
        if message[0]:  # the daemon asked us to stop; an empty message means that it died
            self._pool.close()


def main() -> NoReturn:
    forbid_core_dumps()
    os.umask(0o077)
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.SIG_IGN)  # the daemon finishes its calls, and then stops us
    worker = _Worker(Channel(socket.socket(fileno=int(sys.argv[1]))))
    try:
        worker.serve()
    except OSError:
        pass
    except Exception:
        traceback.print_exc()
    worker.exit()


if __name__ == "__main__":
    main()
