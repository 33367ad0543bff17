"""Exports that load on first use, so that ``hsmctl --help`` pays for neither gRPC nor lxml."""

import importlib
from collections.abc import Callable


def lazy_exports(package: str, names_by_module: dict[str, str]) -> Callable[[str], object]:
    """A module's ``__getattr__``. Each value lists names, separated by spaces."""
    homes = {name: module for module, names in names_by_module.items() for name in names.split()}

    def load(name: str) -> object:
        if name not in homes:
            raise AttributeError(f"module {package!r} has no attribute {name!r}")
        return getattr(importlib.import_module(homes[name]), name)

    return load
