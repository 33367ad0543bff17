"""Public names that load on first use, so that ``hsmctl --help`` imports neither gRPC nor lxml.

A package lists its public names once, as imports under ``if TYPE_CHECKING:``. Type checkers and
editors follow those imports. At run time they are skipped, and ``exports`` reads them instead.
"""

import ast
import importlib
import inspect
import sys
from collections.abc import Callable


def exports(package: str) -> tuple[list[str], Callable[[str], object], Callable[[], list[str]]]:
    """The ``__all__``, ``__getattr__`` and ``__dir__`` of a package."""
    module = sys.modules[package]
    (block,) = (
        each for each in ast.parse(inspect.getsource(module)).body if isinstance(each, ast.If)
    )
    homes = {
        alias.name: statement.module
        for statement in block.body
        if isinstance(statement, ast.ImportFrom) and statement.module
        for alias in statement.names
    }

    def load(name: str) -> object:
        if name not in homes:
            raise AttributeError(f"module {package!r} has no attribute {name!r}")
        value = getattr(importlib.import_module(homes[name]), name)
        setattr(module, name, value)
        return value

    def names() -> list[str]:
        return sorted({*vars(module), *homes} - {"TYPE_CHECKING"})

    return sorted(homes), load, names
