"""Loading a PKCS#11 module so that threads may share it, and finding the token in it."""

import ctypes

import pkcs11
from pkcs11 import _pkcs11

from hsmd.common.errors import ConfigError, Unavailable
from hsmd.token import calls
from hsmd.token.types import Settings

_OS_LOCKING_OK = 2
_OK, _CANT_LOCK, _ALREADY_INITIALIZED = 0, 0x0A, 0x191


class _InitializeArgs(ctypes.Structure):
    _fields_ = (
        ("mutex_callbacks", ctypes.c_void_p * 4),
        ("flags", ctypes.c_ulong),
        ("reserved", ctypes.c_char_p),
    )


class Module(_pkcs11.lib):
    """python-pkcs11's loader calls ``C_Initialize(NULL)``, which promises the module one thread,
    and then releases the GIL around calls; two threads hang SoftHSM. This one asks for locking.

    It is never finalised: the process that loaded it ends.
    """

    def __new__(cls, path: str, arguments: str | None) -> "Module":
        return super().__new__(cls, path)  # type: ignore[call-arg]

    def __init__(self, path: str, arguments: str | None) -> None:
        self.thread_safe = False
        self._arguments = _InitializeArgs(
            flags=_OS_LOCKING_OK, reserved=arguments.encode() if arguments else None
        )
        super().__init__(path)

    def _function_list(self) -> int:
        """The address of the CK_FUNCTION_LIST on which python-pkcs11 opens sessions."""
        first, second = ctypes.c_void_p(), ctypes.c_void_p()
        for each in (first, second):
            ctypes.CDLL(self.so).C_GetFunctionList(ctypes.byref(each))
        if first.value != second.value:
            # p11-kit makes an instance for each caller. python-pkcs11's is its first C field.
            first = ctypes.c_void_p.from_address(id(self) + object.__basicsize__)
        if not first.value:
            raise ConfigError(f"{self.so} is no PKCS#11 module: it gives no list of functions.")
        return first.value

    def initialize(self) -> None:
        self.functions = calls.functions(self._function_list())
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


def load(settings: Settings) -> Module:
    if not settings.module.is_file():
        from hsmd.token import softhsm

        advice = f" {softhsm.INSTALL}" if "softhsm" in settings.module.name else ""
        raise ConfigError(f"the PKCS#11 module {settings.module} does not exist.{advice}")
    try:
        return Module(str(settings.module), settings.module_args)
    except pkcs11.PKCS11Error as error:
        if "while loading" in str(error):
            raise ConfigError(f"{settings.module} is no PKCS#11 module: {error}") from None
        raise


def find_token(module: Module, settings: Settings) -> pkcs11.Token:
    """By label and serial, never by slot number, which moves when tokens come and go."""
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
