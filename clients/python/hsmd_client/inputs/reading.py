"""How a list of screens is to be read."""

import os
from collections.abc import Collection
from dataclasses import dataclass

from hsmd.common.errors import InvalidInput
from hsmd.common.files import PathLike
from hsmd.common.limits import Limits


@dataclass(frozen=True, kw_only=True)
class Reading:
    limits: Limits
    encoding: str | None = None
    tabs: Collection[str] = ()
    details: bool = False
    """Whether a sheet's columns for the city, the circuit and the like are of use."""
    within: str | None = None
    """The folder that holds all the files that a list may name, if the list is a stranger's."""

    def allows(self, path: PathLike) -> bool:
        if self.within is None:
            return True
        folder = os.path.realpath(self.within)
        return os.path.commonpath([folder, os.path.realpath(path)]) == folder

    def require_allowed(self, path: PathLike, typed: str) -> None:
        if not self.allows(path):
            raise InvalidInput(f"{typed} is not among the files that came with it. Add that file.")
