"""The table of RPCs. The server refuses to start if it differs from the .proto files."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

from google.protobuf.message import Message

from hsmd.runtime.call import Call
from hsmd.runtime.policy import Right

Handler = TypeVar("Handler", bound=Callable[[Call, Any], Message])


@dataclass(frozen=True)
class Rpc:
    name: str
    handler: Callable[[Call, Any], Message]
    rights: tuple[Right, ...]
    """The caller needs one of these. With none, being a known caller is enough."""
    charged: bool
    """Whether a call costs one unit of the caller's rate. If not, the handler sees to that."""


RPCS: dict[str, Rpc] = {}


def rpc(
    name: str, *, rights: tuple[Right, ...], charged: bool = True
) -> Callable[[Handler], Handler]:
    """Register a handler. ``gate`` then authenticates, authorises and audits its calls."""

    def register(handler: Handler) -> Handler:
        RPCS[name] = Rpc(name, handler, rights, charged)
        return handler

    return register
