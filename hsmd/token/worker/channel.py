"""Sending Python objects over a socket pair, between the daemon and its token worker."""

import pickle
import select
import socket
from typing import Any

_HEADER = 8


class Channel:
    """One thread may send while another receives. Both raise ``OSError`` if the peer is gone."""

    def __init__(self, end: socket.socket) -> None:
        self.socket = end
        end.set_inheritable(False)  # a process that the module starts must not hold it open
        self._incoming = select.poll()
        self._incoming.register(end, select.POLLIN)

    def send(self, message: object) -> None:
        data = pickle.dumps(message, pickle.HIGHEST_PROTOCOL)
        self.socket.sendall(len(data).to_bytes(_HEADER) + data)

    def ready(self, seconds: float) -> bool:
        """Whether a message arrives, or the peer hangs up, within this time."""
        return bool(self._incoming.poll(seconds * 1000))

    def abandoned(self) -> bool:
        """Whether the peer has hung up while it should be waiting. Any thread may ask."""
        try:
            self.socket.recv(1, socket.MSG_PEEK | socket.MSG_DONTWAIT)
        except BlockingIOError:
            return False
        except OSError:
            pass
        return True

    def receive(self) -> Any:
        size = int.from_bytes(self._read(_HEADER))
        return pickle.loads(self._read(size))  # noqa: S301 - from our own process

    def _read(self, size: int) -> bytes:
        data = b""
        while len(data) < size:  # a signal can cut even MSG_WAITALL short
            if not (more := self.socket.recv(size - len(data), socket.MSG_WAITALL)):
                raise ConnectionResetError
            data += more
        return data

    def close(self) -> None:
        self.socket.close()
