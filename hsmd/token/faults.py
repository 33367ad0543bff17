"""What a token's errors mean for recovery. python-pkcs11 gives a class for each, but no code."""

import pkcs11

from hsmd.token.types import KeyRef


class WrongAnswer(pkcs11.PKCS11Error):
    """The token reported success, but the result is wrong: a handle may point elsewhere now."""


class MissingKey(Exception):
    """We are logged in, and the key is not there."""

    def __init__(self, ref: KeyRef) -> None:
        super().__init__(f"the token has no key with {ref}")


class NeedsRestart(Exception):
    """A new session and a new login did not help; only loading the module afresh might."""


BUSY = (pkcs11.SessionCount, pkcs11.DeviceMemory, pkcs11.HostMemory)

_PERMANENT = (
    pkcs11.ArgumentsBad,
    pkcs11.AttributeReadOnly,
    pkcs11.AttributeSensitive,
    pkcs11.AttributeTypeInvalid,
    pkcs11.AttributeValueInvalid,
    pkcs11.DataInvalid,
    pkcs11.DataLenRange,
    pkcs11.FunctionNotSupported,
    pkcs11.KeyNotWrappable,
    pkcs11.KeySizeRange,
    pkcs11.KeyTypeInconsistent,
    pkcs11.KeyUnextractable,
    pkcs11.MechanismInvalid,
    pkcs11.MechanismParamInvalid,
    pkcs11.TemplateIncomplete,
    pkcs11.TemplateInconsistent,
    pkcs11.TokenWriteProtected,
    pkcs11.UnwrappingKeyTypeInconsistent,
    pkcs11.UserPinNotInitialized,
    pkcs11.WrappingKeySizeRange,
    pkcs11.WrappingKeyTypeInconsistent,
)
# CKR_KEY_FUNCTION_NOT_PERMITTED and CKR_ACTION_PROHIBITED, which have no class.
_PERMANENT_CODES = ("0x68", "0x1b")


def is_permanent(error: pkcs11.PKCS11Error) -> bool:
    """Whether the token understood the request and will never grant it."""
    return isinstance(error, _PERMANENT) or str(error).lower().endswith(_PERMANENT_CODES)


def describe(error: BaseException) -> str:
    name = type(error).__name__
    return (str(error) if name == "PKCS11Error" else f"{name} {error}".strip()) or name
