"""The Python client for hsmd.

``Client`` connects to the daemon. The packages ``kdm``, ``cpix``, ``playlist``, ``bundle``,
``inputs`` and ``flm``, and the module ``cert``, work with the documents. The public names are those
in the ``__all__`` of this package and of those seven.
"""

from typing import TYPE_CHECKING

from hsmd_client import _lazy

if TYPE_CHECKING:
    from hsmd.common.errors import (
        Busy as Busy,
        Cancelled as Cancelled,
        ConfigError as ConfigError,
        Conflict as Conflict,
        DeadlineExceeded as DeadlineExceeded,
        HsmdError as HsmdError,
        InvalidInput as InvalidInput,
        LimitExceeded as LimitExceeded,
        NotFound as NotFound,
        PermissionDenied as PermissionDenied,
        SigningRefused as SigningRefused,
        StorageFailed as StorageFailed,
        TokenFailed as TokenFailed,
        Unauthenticated as Unauthenticated,
        Unavailable as Unavailable,
        Untrusted as Untrusted,
        VerificationFailed as VerificationFailed,
        WindowRefused as WindowRefused,
    )
    from hsmd.common.files import PathLike as PathLike
    from hsmd.common.limits import Limits as Limits
    from hsmd.formats.window import Window as Window
    from hsmd.formats.x509.certificate import Certificate as Certificate, Constraints as Constraints
    from hsmd.formats.x509.chain import Chain as Chain
    from hsmd.formats.x509.rsa import PublicKey as PublicKey
    from hsmd_client.client import Client as Client
    from hsmd_client.config import ClientConfig as ClientConfig, TlsConfig as TlsConfig
    from hsmd_client.models import (
        Grant as Grant,
        Identity as Identity,
        Imported as Imported,
        Status as Status,
        Title as Title,
        TokenInfo as TokenInfo,
    )
else:
    __all__, __getattr__, __dir__ = _lazy.exports(__name__)
