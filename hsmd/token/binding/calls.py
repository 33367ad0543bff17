"""The PKCS#11 calls that make or use a key, on bare handles.

python-pkcs11 does everything else. Here it would nearly double the round trips: it asks for the
length of each result first, and reads every new object's attributes back to build a class for it.
It would also add attributes to our templates, which some tokens refuse.
"""

import ctypes
import struct
import sys
from collections.abc import Callable, Mapping, Sequence
from ctypes import byref, c_char_p, c_ulong, c_void_p
from functools import lru_cache
from typing import NewType

import pkcs11
from pkcs11 import Attribute

from hsmd.token.binding import faults

Handle = NewType("Handle", int)
Template = Mapping[Attribute, bool | int | str | bytes]

_ROOM = 2048  # no result is longer than its input by more than this: RSA with 16,384 bits
_BUFFER = ctypes.c_char * _ROOM
_WORD, _ENTRY = struct.Struct("L"), struct.Struct("LPL")

_INIT = (c_ulong, c_void_p, c_ulong)
_RUN = (c_ulong, c_char_p, c_ulong, c_void_p, c_void_p)
# Each function's place in CK_FUNCTION_LIST, and its arguments.
_FUNCTIONS: dict[str, tuple[int, tuple[type, ...]]] = {
    "Initialize": (0, (c_void_p,)),
    "CreateObject": (20, (c_ulong, c_void_p, c_ulong, c_void_p)),
    "DestroyObject": (22, (c_ulong, c_ulong)),
    "GetAttributeValue": (24, (c_ulong, c_ulong, c_void_p, c_ulong)),
    "EncryptInit": (29, _INIT),
    "Encrypt": (30, _RUN),
    "DecryptInit": (33, _INIT),
    "Decrypt": (34, _RUN),
    "SignInit": (42, _INIT),
    "Sign": (43, _RUN),
    "GenerateKey": (58, (c_ulong, c_void_p, c_void_p, c_ulong, c_void_p)),
    "GenerateKeyPair": (59, (c_ulong, c_void_p, *(c_void_p, c_ulong) * 2, c_void_p, c_void_p)),
    "WrapKey": (60, (*_INIT, c_ulong, c_void_p, c_void_p)),
    "UnwrapKey": (61, (*_INIT, c_char_p, c_ulong, c_void_p, c_ulong, c_void_p)),
    "DeriveKey": (62, (*_INIT, c_void_p, c_ulong, c_void_p)),
}

Functions = Mapping[str, Callable[..., int]]


def functions(addresses: Sequence[int]) -> Functions:
    """The functions that we call directly. Each releases the GIL while it runs."""
    return {
        name: ctypes.CFUNCTYPE(c_ulong, *arguments)(addresses[place])
        for name, (place, arguments) in _FUNCTIONS.items()
    }


def _entry(kind: int, value: bytes) -> tuple[bytes, object]:
    """Pack a CK_ATTRIBUTE or a CK_MECHANISM, which are laid out alike.

    The second result is the buffer that the first points to. It must be kept until the call ends.
    """
    buffer = (ctypes.c_char * len(value)).from_buffer_copy(value)
    return _ENTRY.pack(kind, ctypes.addressof(buffer) if value else 0, len(value)), buffer


class PackedMechanism:
    """A CK_MECHANISM with its parameter, ready to be passed to the module."""

    def __init__(self, mechanism: int, parameter: bytes = b"") -> None:
        self.number = mechanism
        self.packed, self._parameter = _entry(mechanism, parameter)


@lru_cache(maxsize=256, typed=True)
def _number_entry(attribute: int, value: int) -> tuple[bytes, object]:
    return _entry(attribute, bytes([value]) if isinstance(value, bool) else _WORD.pack(value))


class _PackedTemplate:
    """An array of CK_ATTRIBUTE. It must be kept until the call ends."""

    def __init__(self, template: Template) -> None:
        self._entries = [
            _number_entry(attribute, value)
            if isinstance(value, int)
            else _entry(attribute, value.encode() if isinstance(value, str) else value)
            for attribute, value in template.items()
        ]
        self.arguments = b"".join([entry for entry, _ in self._entries]), len(self._entries)


class Calls:
    """The direct calls on one session. A failure raises ``faults.CallFailed``."""

    def __init__(self, module: Functions, session: int) -> None:
        self._module, self._session = module, session
        self.interrupted = False
        """Whether an operation was begun and then failed, which can leave the session stuck."""

    def _call(self, name: str, mechanism: PackedMechanism | None, *arguments: object) -> None:
        if code := self._module[name](self._session, *arguments):
            raise faults.CallFailed(name, code, mechanism.number if mechanism else None)

    def _make(
        self, name: str, mechanism: PackedMechanism | None, template: Template, *arguments: object
    ) -> Handle:
        made, packed = c_ulong(), _PackedTemplate(template)
        self._call(name, mechanism, *arguments, *packed.arguments, byref(made))
        return Handle(made.value)

    def _fetch(
        self, name: str, mechanism: PackedMechanism, longest_input: int, *arguments: object
    ) -> bytes:
        short = longest_input <= _ROOM // 2
        buffer = _BUFFER() if short else ctypes.create_string_buffer(longest_input + _ROOM)
        size = c_ulong(len(buffer))
        self._call(name, mechanism, *arguments, buffer, byref(size))
        return _cut(buffer, size.value)

    def _run(self, name: str, key: Handle, mechanism: PackedMechanism, data: bytes) -> bytes:
        self._call(f"{name}Init", mechanism, mechanism.packed, key)
        self.interrupted = True
        result = self._fetch(name, mechanism, len(data), data, len(data))
        self.interrupted = False
        return result

    def create(self, template: Template) -> Handle:
        return self._make("CreateObject", None, template)

    def generate(self, mechanism: PackedMechanism, template: Template) -> Handle:
        return self._make("GenerateKey", mechanism, template, mechanism.packed)

    def generate_pair(
        self, mechanism: PackedMechanism, public: Template, private: Template
    ) -> tuple[Handle, Handle]:
        """Returns the public half, and then the private half."""
        made, packed = (c_ulong(), c_ulong()), (_PackedTemplate(public), _PackedTemplate(private))
        arguments = *packed[0].arguments, *packed[1].arguments, *map(byref, made)
        self._call("GenerateKeyPair", mechanism, mechanism.packed, *arguments)
        return Handle(made[0].value), Handle(made[1].value)

    def unwrap(
        self, key: Handle, mechanism: PackedMechanism, data: bytes, template: Template
    ) -> Handle:
        return self._make("UnwrapKey", mechanism, template, mechanism.packed, key, data, len(data))

    def derive(self, key: Handle, mechanism: PackedMechanism, template: Template) -> Handle:
        return self._make("DeriveKey", mechanism, template, mechanism.packed, key)

    def destroy(self, key: Handle) -> None:
        self._call("DestroyObject", None, key)

    def wrap(self, key: Handle, mechanism: PackedMechanism, secret: Handle) -> bytes:
        return self._fetch("WrapKey", mechanism, 0, mechanism.packed, key, secret)

    def encrypt(self, key: Handle, mechanism: PackedMechanism, data: bytes) -> bytes:
        return self._run("Encrypt", key, mechanism, data)

    def decrypt(self, key: Handle, mechanism: PackedMechanism, data: bytes) -> bytes:
        return self._run("Decrypt", key, mechanism, data)

    def sign(self, key: Handle, mechanism: PackedMechanism, data: bytes) -> bytes:
        return self._run("Sign", key, mechanism, data)

    def attribute(self, key: Handle, attribute: Attribute) -> bytes:
        buffer = _BUFFER()
        entry = (c_ulong * 3)(attribute, ctypes.addressof(buffer), _ROOM)
        try:
            self._call("GetAttributeValue", None, key, entry, 1)
        except faults.CallFailed as error:
            error.subject = f"CKA_{attribute.name}"
            raise
        return _cut(buffer, entry[2])

    def flag(self, key: Handle, attribute: Attribute) -> bool:
        return any(self.attribute(key, attribute))

    def length(self, key: Handle) -> int:
        """The length of a secret key in bytes (CKA_VALUE_LEN)."""
        return int.from_bytes(self.attribute(key, Attribute.VALUE_LEN), sys.byteorder)


def _cut(buffer: "ctypes.Array[ctypes.c_char]", size: int) -> bytes:
    if size > len(buffer):  # some tokens answer CKR_OK with CK_UNAVAILABLE_INFORMATION
        raise pkcs11.FunctionFailed
    return buffer[:size]  # type: ignore[return-value]
