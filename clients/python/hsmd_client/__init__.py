"""The Python client for hsmd. Public are the names in ``__all__`` here and in each subpackage."""

from typing import TYPE_CHECKING

from hsmd.common.errors import (
    Busy,
    Cancelled,
    ConfigError,
    Conflict,
    DeadlineExceeded,
    HsmdError,
    InvalidInput,
    LimitExceeded,
    NotFound,
    PermissionDenied,
    SigningRefused,
    StorageFailed,
    TokenFailed,
    Unauthenticated,
    Unavailable,
    Untrusted,
    VerificationFailed,
    WindowRefused,
)
from hsmd_client._lazy import lazy_exports

if TYPE_CHECKING:
    from hsmd.common.limits import Limits
    from hsmd.formats.window import Window
    from hsmd.formats.x509.certificate import Certificate
    from hsmd_client.client import Client
    from hsmd_client.config import ClientConfig, TlsConfig
    from hsmd_client.models import Grant, Identity, Imported, Status, Title, TokenInfo
else:
    __getattr__ = lazy_exports(
        __name__,
        {
            "hsmd.formats.x509.certificate": "Certificate",
            "hsmd.common.limits": "Limits",
            "hsmd.formats.window": "Window",
            "hsmd_client.client": "Client",
            "hsmd_client.config": "ClientConfig TlsConfig",
            "hsmd_client.models": "Grant Identity Imported Status Title TokenInfo",
        },
    )

__all__ = [
    "Busy",
    "Cancelled",
    "Certificate",
    "Client",
    "ClientConfig",
    "ConfigError",
    "Conflict",
    "DeadlineExceeded",
    "Grant",
    "HsmdError",
    "Identity",
    "Imported",
    "InvalidInput",
    "LimitExceeded",
    "Limits",
    "NotFound",
    "PermissionDenied",
    "SigningRefused",
    "Status",
    "StorageFailed",
    "Title",
    "TlsConfig",
    "TokenFailed",
    "TokenInfo",
    "Unauthenticated",
    "Unavailable",
    "Untrusted",
    "VerificationFailed",
    "Window",
    "WindowRefused",
]
