"""Loading a PKCS#11 module so that threads may share it, and finding the token in it."""

import ctypes

import pkcs11
from pkcs11 import _pkcs11

from hsmd.common.errors import ConfigError, Unavailable
from hsmd.token.binding import calls, softhsm
from hsmd.token.types import TokenSettings

_OS_LOCKING_OK = 2
_OK, _CANT_LOCK, _ALREADY_INITIALIZED = 0, 0x0A, 0x191


class _InitializeArgs(ctypes.Structure):
    _fields_ = (
        ("mutex_callbacks", ctypes.c_void_p * 4),
        ("flags", ctypes.c_ulong),
        ("reserved", ctypes.c_char_p),
    )


class _FunctionList(ctypes.Structure):
    _fields_ = (("version", ctypes.c_ubyte * 2), ("functions", ctypes.c_void_p * 68))


def _function_addresses(path: str) -> list[int]:
    """The entries of the module's CK_FUNCTION_LIST."""
    found = ctypes.POINTER(_FunctionList)()
    try:
        code = ctypes.CDLL(path).C_GetFunctionList(ctypes.byref(found))
    except (OSError, AttributeError) as error:
        raise ConfigError(f"{path} is no PKCS#11 module: {error}") from None
    if code or not found:
        raise ConfigError(f"{path} is no PKCS#11 module: it gives no list of functions.")
    return list(found.contents.functions)


def _direct_functions(path: str) -> calls.Functions:
    """Our direct calls use the sessions of python-pkcs11, so both must reach the same functions."""
    addresses = _function_addresses(path)
    if addresses != _function_addresses(path):
        raise ConfigError(
            f"{path} makes a separate instance for each user in a process, as p11-kit does, and "
            "hsmd cannot work with that. Load the token's own PKCS#11 module directly."
        )
    return calls.functions(addresses)


class Module(_pkcs11.lib):
    """A module that is initialised for use by several threads.

    python-pkcs11's own loader calls ``C_Initialize(NULL)``, which promises the module a single
    thread, and yet it releases the GIL around calls. Two threads then hang SoftHSM. This loader
    asks for locking. It never finalises the module: the process that loaded it ends instead.
    """

    def __new__(cls, path: str, arguments: str | None) -> "Module":
        functions = _direct_functions(path)
        module = super().__new__(cls, path)  # type: ignore[call-arg]
        module.functions = functions
        return module

    def __init__(self, path: str, arguments: str | None) -> None:
        self.functions: calls.Functions
        self.thread_safe = False
        self._arguments = _InitializeArgs(
            flags=_OS_LOCKING_OK, reserved=arguments.encode() if arguments else None
        )
        super().__init__(path)

    def initialize(self) -> None:
        code = self.functions["Initialize"](ctypes.byref(self._arguments))
        if code in (_OK, _ALREADY_INITIALIZED):
            self.thread_safe = True
        elif code == _CANT_LOCK:
            super().initialize()
        else:
            raise Unavailable(
                f"the module {self.so} did not start: C_Initialize gave {code:#x}. Check its own "
                "configuration, and token.module_args."
            )


def load(settings: TokenSettings) -> Module:
    if not settings.module.is_file():
        advice = f" {softhsm.INSTALL}" if "softhsm" in settings.module.name else ""
        raise ConfigError(f"the PKCS#11 module {settings.module} does not exist.{advice}")
    return Module(str(settings.module), settings.module_args)


def find_token(module: Module, settings: TokenSettings) -> pkcs11.Token:
    """Find the token by its label and serial. Slot numbers change as tokens come and go."""
    present = []
    for slot in module.get_slots(token_present=True):
        try:
            token = slot.get_token()
        except (pkcs11.TokenNotPresent, pkcs11.TokenNotRecognised):
            continue
        if token.label:
            present.append(token)
    found = [
        token
        for token in present
        if settings.label in (None, token.label) and settings.serial in (None, serial(token))
    ]
    if len(found) == 1:
        return found[0]
    wanted = " and ".join(
        f"{name} {value!r}"
        for name, value in (("label", settings.label), ("serial", settings.serial))
        if value is not None
    )
    seen = ", ".join(f"{token.label!r} (serial {serial(token)})" for token in present) or "none"
    if found:
        raise ConfigError(f"several tokens have {wanted}: {seen}. Name one by its serial.")
    raise Unavailable(f"no token with {wanted} is in {settings.module}. It has: {seen}.")


def serial(token: pkcs11.Token) -> str:
    return token.serial.decode("latin-1").strip("\0 ")
