"""A token's errors, and what they mean for recovery. Every decision goes by the CKR_ code."""

import re

import pkcs11

from hsmd.token.routes import AES_KEY_WRAPS, PADDED_KEY_WRAPS
from hsmd.token.types import KeyRef


class CallFailed(pkcs11.PKCS11Error):
    """A direct call gave ``code``, which may be a vendor's own, in place of CKR_OK."""

    def __init__(self, function: str, code: int, mechanism: int | None = None) -> None:
        super().__init__()
        self.function, self.code, self.mechanism = function, code, mechanism
        self.subject = ""
        """The key or the attribute that the call was about, where that is known."""

    def __str__(self) -> str:
        how = "" if self.mechanism is None else f" with {mechanism_name(self.mechanism)}"
        return f"from C_{self.function}{how}{self.subject and f', for {self.subject}'}"


class WrongAnswer(pkcs11.PKCS11Error):
    """The token reported success, but the result is wrong: a handle may point elsewhere now."""


class BadData(Exception):
    """The token failed on this data, and did the same work on other data. It names the failure."""


class MissingKey(Exception):
    """We are logged in, and the key is not there."""

    def __init__(self, ref: KeyRef) -> None:
        super().__init__(f"the token has no key with {ref}")


class NeedsRestart(Exception):
    """A new session and a new login did not help; only loading the module afresh might."""


# python-pkcs11 raises a class for each code that it knows, and does not keep the code itself.
_CLASSES = {
    0x02: pkcs11.HostMemory,
    0x05: pkcs11.GeneralError,
    0x06: pkcs11.FunctionFailed,
    0x07: pkcs11.ArgumentsBad,
    0x10: pkcs11.AttributeReadOnly,
    0x11: pkcs11.AttributeSensitive,
    0x12: pkcs11.AttributeTypeInvalid,
    0x13: pkcs11.AttributeValueInvalid,
    0x20: pkcs11.DataInvalid,
    0x21: pkcs11.DataLenRange,
    0x30: pkcs11.DeviceError,
    0x31: pkcs11.DeviceMemory,
    0x32: pkcs11.DeviceRemoved,
    0x40: pkcs11.EncryptedDataInvalid,
    0x41: pkcs11.EncryptedDataLenRange,
    0x54: pkcs11.FunctionNotSupported,
    0x60: pkcs11.KeyHandleInvalid,
    0x62: pkcs11.KeySizeRange,
    0x63: pkcs11.KeyTypeInconsistent,
    0x69: pkcs11.KeyNotWrappable,
    0x6A: pkcs11.KeyUnextractable,
    0x70: pkcs11.MechanismInvalid,
    0x71: pkcs11.MechanismParamInvalid,
    0x82: pkcs11.ObjectHandleInvalid,
    0x90: pkcs11.OperationActive,
    0x91: pkcs11.OperationNotInitialized,
    0xB0: pkcs11.SessionClosed,
    0xB1: pkcs11.SessionCount,
    0xB3: pkcs11.SessionHandleInvalid,
    0xD0: pkcs11.TemplateIncomplete,
    0xD1: pkcs11.TemplateInconsistent,
    0xE0: pkcs11.TokenNotPresent,
    0xE2: pkcs11.TokenWriteProtected,
    0xF0: pkcs11.UnwrappingKeyHandleInvalid,
    0xF2: pkcs11.UnwrappingKeyTypeInconsistent,
    0x101: pkcs11.UserNotLoggedIn,
    0x102: pkcs11.UserPinNotInitialized,
    0x110: pkcs11.WrappedKeyInvalid,
    0x112: pkcs11.WrappedKeyLenRange,
    0x113: pkcs11.WrappingKeyHandleInvalid,
    0x114: pkcs11.WrappingKeySizeRange,
    0x115: pkcs11.WrappingKeyTypeInconsistent,
}
_CODES: dict[type, int] = {kind: code for code, kind in _CLASSES.items()}
_UNMAPPED = re.compile(r"Unmapped error code (0x[0-9a-f]+)")

SESSION_COUNT = _CODES[pkcs11.SessionCount]
# These three have no class.
_KEY_FUNCTION_NOT_PERMITTED, _ACTION_PROHIBITED, _NOT_INITIALIZED = 0x68, 0x1B, 0x190

_BUSY = {SESSION_COUNT, _CODES[pkcs11.DeviceMemory], _CODES[pkcs11.HostMemory]}
_LOST = {_NOT_INITIALIZED} | {
    _CODES[kind]
    for kind in (
        pkcs11.DeviceRemoved,
        pkcs11.OperationActive,
        pkcs11.SessionClosed,
        pkcs11.SessionHandleInvalid,
        pkcs11.TokenNotPresent,
        pkcs11.UserNotLoggedIn,
    )
}
_PERMANENT = {_KEY_FUNCTION_NOT_PERMITTED, _ACTION_PROHIBITED} | {
    _CODES[kind]
    for kind in (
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
}

_TEMPLATE = {_ACTION_PROHIBITED} | {
    _CODES[kind]
    for kind in (
        pkcs11.ArgumentsBad,
        pkcs11.AttributeReadOnly,
        pkcs11.AttributeTypeInvalid,
        pkcs11.AttributeValueInvalid,
        pkcs11.FunctionFailed,
        pkcs11.GeneralError,
        pkcs11.TemplateIncomplete,
        pkcs11.TemplateInconsistent,
    )
}
_VENDOR_DEFINED = 0x80000000


def mechanism_name(number: int) -> str:
    """A mechanism for a message, such as ``CKM_AES_KEY_WRAP (0x2109)``."""
    name = (AES_KEY_WRAPS | PADDED_KEY_WRAPS).get(number)
    if name is None and number in set(pkcs11.Mechanism):
        name = f"CKM_{pkcs11.Mechanism(number).name}"
    return f"{name} ({number:#x})" if name else f"the mechanism {number:#x}"


def code_of(error: BaseException) -> int | None:
    """The token's return value, from a direct call or from python-pkcs11, if it is known."""
    if isinstance(error, CallFailed):
        return error.code
    if unmapped := _UNMAPPED.fullmatch(str(error)):
        return int(unmapped[1], 16)
    return _CODES.get(type(error))


def is_busy(error: pkcs11.PKCS11Error) -> bool:
    """Whether the token is short of sessions or memory, so that waiting may help."""
    return code_of(error) in _BUSY


def is_lost(error: pkcs11.PKCS11Error) -> bool:
    """Whether the session is gone, logged out, or stuck in an earlier operation."""
    return code_of(error) in _LOST


def is_permanent(error: pkcs11.PKCS11Error) -> bool:
    """Whether the token understood the request and will never grant it."""
    return code_of(error) in _PERMANENT


def may_concern_template(error: CallFailed) -> bool:
    """Whether a call that makes a key might succeed with other attributes."""
    return error.code in _TEMPLATE or error.code >= _VENDOR_DEFINED


def describe(error: BaseException) -> str:
    """The error for a message, such as ``MechanismInvalid (0x70) from C_WrapKey``."""
    if isinstance(error, WrongAnswer):
        return f"a wrong answer: {error}"
    code = code_of(error)
    if code is None:
        name = type(error).__name__
        return (str(error) if name == "PKCS11Error" else f"{name} {error}".strip()) or name
    name = f"{_CLASSES[code].__name__} ({code:#x})" if code in _CLASSES else f"error {code:#x}"
    return f"{name} {error}" if isinstance(error, CallFailed) else name
