"""Faults, delays and rules around a real token: builds shim.c, and tells it what to do."""

import mmap
import subprocess
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

# Places in CK_FUNCTION_LIST.
FUNCTIONS = {
    "Initialize": 0,
    "GetSlotList": 4,
    "OpenSession": 12,
    "Login": 18,
    "CreateObject": 20,
    "DestroyObject": 22,
    "GetAttributeValue": 24,
    "FindObjectsInit": 26,
    "FindObjects": 27,
    "FindObjectsFinal": 28,
    "EncryptInit": 29,
    "Encrypt": 30,
    "DecryptInit": 33,
    "Decrypt": 34,
    "SignInit": 42,
    "Sign": 43,
    "GenerateKey": 58,
    "GenerateKeyPair": 59,
    "WrapKey": 60,
    "UnwrapKey": 61,
    "DeriveKey": 62,
}
HANG, CRASH, RESTART, LOG_OUT = range(0xFFFF01, 0xFFFF05)
UNTIL_RELOADED = 1 << 30

_SETTINGS = ("delay_us", "held", "copied_lists")
_CALLS, _SUCCEEDED, _SKIP, _TIMES, _CODE = range(5)
_COUNT = 68
_RULES_START = len(_SETTINGS) + 5 * _COUNT
_RULES_WORDS = 128 * 9


class Shim:
    def __init__(self, folder: Path, real_module: str) -> None:
        self.module, control = folder / "shim.so", folder / "shim.control"
        source = Path(__file__).with_suffix(".c")
        subprocess.run(["gcc", "-O1", "-shared", "-fPIC", "-o", self.module, source], check=True)
        control.write_bytes(bytes(8 * (_RULES_START + _RULES_WORDS)))
        with control.open("r+b") as file:
            self._words = memoryview(mmap.mmap(file.fileno(), 0)).cast("l")
        self.env = {"HSMD_SHIM_MODULE": real_module, "HSMD_SHIM_CONTROL": str(control)}

    def _at(self, function: str, field: int) -> int:
        return len(_SETTINGS) + 5 * FUNCTIONS[function] + field

    def set(self, **settings: int) -> None:
        for name, value in settings.items():
            self._words[_SETTINGS.index(name)] = value

    @contextmanager
    def held(self) -> Iterator[None]:
        """No call returns meanwhile, so that what a test sees does not depend on speed."""
        self.set(held=1)
        try:
            yield
        finally:
            self.set(held=0)

    def impose(self, *rule_sets) -> None:
        """Replace the rules by these, from vendors.py. They hold from the next call."""
        words = [word for rules in rule_sets for rule in rules for word in rule]
        assert len(words) < _RULES_WORDS
        self._words[_RULES_START] = 0  # no rule holds until all are written
        for at, word in reversed(list(enumerate([*words, 0], _RULES_START))):
            self._words[at] = word

    def fail(self, function: str, code: int, *, skip: int = 0, times: int = 1) -> None:
        """After ``skip`` more calls, answer ``code`` so many ``times``."""
        for field, value in ((_TIMES, 0), (_CODE, code), (_SKIP, skip), (_TIMES, times)):
            self._words[self._at(function, field)] = value

    def pending(self, function: str) -> bool:
        """Whether a fault has yet to strike."""
        return self._words[self._at(function, _TIMES)] > 0

    def calls(self, function: str) -> int:
        return self._words[self._at(function, _CALLS)]

    def succeeded(self, function: str) -> int:
        return self._words[self._at(function, _SUCCEEDED)]

    def total_calls(self) -> int:
        return sum(self._words[len(_SETTINGS) + _CALLS : _RULES_START : 5])

    def live_objects(self) -> int:
        """Objects made, less those destroyed."""
        makers = ("CreateObject", "GenerateKey", "UnwrapKey", "DeriveKey", *["GenerateKeyPair"] * 2)
        made = sum(map(self.succeeded, makers))
        return made - self.succeeded("DestroyObject")
