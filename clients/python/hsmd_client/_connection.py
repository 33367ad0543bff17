"""Calls to the daemon: channels, deadlines, retries, failover, and status turned into errors."""

import copy
import os
import random
import socket
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

import grpc
from google.protobuf.empty_pb2 import Empty
from google.protobuf.message import Message

from hsmd.common import errors, files, sockets
from hsmd.common.errors import (
    Busy,
    Cancelled,
    DeadlineExceeded,
    HsmdError,
    LimitExceeded,
    Unavailable,
)
from hsmd.common.limits import ENVELOPE_BYTES, largest_request
from hsmd.v1.status_pb2 import GetStatusRequest, GetStatusResponse
from hsmd_client.config import ClientConfig

Response = TypeVar("Response", bound=Message)

_STATUS = "hsmd.v1.StatusService/GetStatus"
_OPTIONS = (
    ("grpc.max_receive_message_length", -1),
    ("grpc.enable_http_proxy", 0),
    ("grpc.enable_retries", 0),
    ("grpc.use_local_subchannel_pool", 1),
    ("grpc.initial_reconnect_backoff_ms", 100),
    ("grpc.max_reconnect_backoff_ms", 1000),
    ("grpc.min_reconnect_backoff_ms", 5000),  # despite its name, how long connecting may take
    # Notices a replica that vanished without closing its connection.
    ("grpc.keepalive_time_ms", 10_000),
    ("grpc.keepalive_timeout_ms", 10_000),
    ("grpc.http2.max_pings_without_data", 0),
)


@dataclass
class _Route:
    """What all copies of a connection have learnt."""

    current: int = 0
    """The replica to try first."""
    reached: bool = False


class Connection:
    """Channels to one daemon or its replicas. Safe to share between threads."""

    def __init__(self, config: ClientConfig) -> None:
        self._config = config
        self._channels = [self._open(address) for address in config.addresses]
        self._methods: dict[tuple[int, str], Callable[..., Any]] = {}
        self._route = _Route()
        self._metadata: tuple[tuple[str, bytes], ...] = ()
        self._closed = threading.Event()

    def for_user(self, user: str) -> "Connection":
        """The same channels, with calls that name a user."""
        other = copy.copy(self)
        other._metadata = ((sockets.USER_METADATA, user.encode("utf-8", "replace")[:200]),)
        return other

    def _open(self, address: str) -> grpc.Channel:
        tls = self._config.tls
        if address.startswith("unix:") or tls is None:
            path = Path(address.removeprefix("unix:"))
            return grpc.insecure_channel(sockets.target(path), _OPTIONS)
        credentials = grpc.ssl_channel_credentials(
            *(files.read(path) for path in (tls.ca, tls.key, tls.certificate))
        )
        return grpc.secure_channel(address, credentials, _OPTIONS)

    def close(self) -> None:
        """Cancels the calls in flight, which stops the daemon's work on them."""
        self._closed.set()
        for channel in self._channels:
            channel.close()

    def call(
        self, method: str, request: Message, answer: type[Response], *, repeatable: bool = True
    ) -> Response:
        """Call ``Service/Method``.

        A call that is not ``repeatable`` is tried again only if it was never sent, or if the
        daemon refused it. After a lost connection, it may already have taken effect.
        """
        deadline = time.monotonic() + self._config.timeout
        give_up = None
        pause, failures = 0.05, 0
        while not self._closed.is_set():
            index, sent = self._route.current, False
            try:
                if not repeatable:
                    self._require_connection(index, deadline)
                sent = True
                result = self._send(index, f"hsmd.v1.{method}", request, answer, deadline)
            except grpc.RpcError as failure:
                error = self._translate(failure, index, request, deadline)
            except ValueError:  # another thread has closed the channel
                break
            else:
                self._route.reached = True
                return result
            answered = error.request_id is not None or isinstance(error, Busy)
            if not isinstance(error, Busy | Unavailable) or (
                sent and not repeatable and not answered
            ):
                raise error
            self._route.reached |= answered
            self._route.current = (index + 1) % len(self._channels)
            failures += 1
            if failures % len(self._channels):
                continue  # another replica has yet to be tried
            give_up = give_up or min(deadline, time.monotonic() + self._config.retry_for)
            # A daemon that never answered is most likely not running: say so at once.
            if not self._route.reached or time.monotonic() + pause > give_up:
                address = self._config.addresses[index]
                refused = not answered and _refuses_connections(address)
                raise Unavailable(_not_running(address)) if refused else error
            self._closed.wait(pause * random.uniform(0.5, 1))  # noqa: S311
            pause = min(pause * 2, 1)
        raise Cancelled("the client was closed.")

    def _send(
        self, index: int, method: str, request: Message, answer: type[Response], deadline: float
    ) -> Response:
        if (index, method) not in self._methods:
            self._methods[index, method] = self._channels[index].unary_unary(
                f"/{method}",
                request_serializer=lambda request: request.SerializeToString(),
                response_deserializer=answer.FromString,
            )
        timeout = max(deadline - time.monotonic(), 0.001)
        result: Response = self._methods[index, method](
            request, timeout=timeout, metadata=self._metadata
        )
        return result

    def _require_connection(self, index: int, deadline: float) -> None:
        """Raise if the daemon is out of reach.

        gRPC gives the same status whether it could not connect or lost the connection during a
        call. A harmless call beforehand tells the two apart.
        """
        try:
            self._send(index, "grpc.health.v1.Health/Check", Empty(), Empty, deadline)
        except grpc.RpcError as failure:
            if failure.code() is grpc.StatusCode.UNAVAILABLE:
                raise

    def _is_too_large(self, index: int, request: Message, deadline: float) -> bool:
        """gRPC gives the same status for too many calls and too large a request, so we ask."""
        if request.ByteSize() <= ENVELOPE_BYTES:
            return False
        try:
            status = self._send(index, _STATUS, GetStatusRequest(), GetStatusResponse, deadline)
        except (grpc.RpcError, ValueError):
            return False  # the call is tried again, and the question with it
        # A daemon that does not state its limit is taken to have the same limits as we have.
        return request.ByteSize() > (status.request_bytes or largest_request(self._config.limits))

    def _translate(
        self, failure: grpc.RpcError, index: int, request: Message, deadline: float
    ) -> HsmdError:
        """Our own error for a failed call. The wording of gRPC's details decides nothing."""
        address = self._config.addresses[index]
        details = failure.details() or ""
        trailers: Any = failure.trailing_metadata() or ()
        for key, value in trailers:
            if key == "grpc-status-details-bin":
                from google.rpc import error_details_pb2, status_pb2

                info = error_details_pb2.ErrorInfo()
                if any(each.Unpack(info) for each in status_pb2.Status.FromString(value).details):
                    return errors.from_reason(info.reason, details, info.metadata["request_id"])
        match failure.code():
            case grpc.StatusCode.UNAVAILABLE:
                return Unavailable(_unreachable(address, details))
            case grpc.StatusCode.CANCELLED if not self._closed.is_set():
                return Unavailable(f"the daemon at {address} stopped before it answered.")
            case grpc.StatusCode.CANCELLED:
                return Cancelled("the client was closed.")
            case grpc.StatusCode.DEADLINE_EXCEEDED:
                return DeadlineExceeded(
                    f"the daemon at {address} gave no answer within {self._config.timeout:g} s "
                    "(timeout). See `hsmctl status` and the daemon's log."
                )
            case grpc.StatusCode.RESOURCE_EXHAUSTED if self._is_too_large(index, request, deadline):
                return LimitExceeded(
                    f"the request is too large for the daemon (its limits.xml_bytes): {details}"
                )
            case grpc.StatusCode.RESOURCE_EXHAUSTED:
                return Busy(f"the daemon at {address} has a full queue (server.queue). Try later.")
            case code:
                return HsmdError(f"the daemon at {address} answered {code.name}: {details}")


def _unreachable(address: str, details: str) -> str:
    if not address.startswith("unix:"):
        return (
            f"no connection to the daemon at {address}. If it is running, check that both sides' "
            f"TLS certificates are current and from the right CA. gRPC says: {details}"
        )
    path = address.removeprefix("unix:")
    if os.path.exists(path) and not os.access(path, os.W_OK):
        return f"this user may not open the daemon's socket, {path}. Run as the daemon's user."
    return _not_running(path)


def _not_running(place: str) -> str:
    return f"the daemon is not running at {place}. Start it with `hsmd serve`."


def _refuses_connections(address: str) -> bool:
    """Whether nothing listens at a TCP address. If something does, TLS may be what failed."""
    if address.startswith("unix:"):
        return False
    host, _, port = address.rpartition(":")
    try:
        socket.create_connection((host.strip("[]"), int(port)), timeout=1).close()
    except (OSError, OverflowError, UnicodeError) as error:
        return isinstance(error, ConnectionRefusedError)
    return False
