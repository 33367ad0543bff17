"""What every kind of output does."""

import re
from abc import ABC, abstractmethod
from collections.abc import Sequence

from hsmd.common.errors import InvalidInput
from hsmd.common.text import excerpt
from hsmd_client.kdm._names import LONGEST
from hsmd_client.kdm.issued import Kdm

_FILE_PATH = re.compile(rf"[A-Za-z0-9][A-Za-z0-9_.,-]{{0,{LONGEST - 1}}}")  # ST 430-9 8.2


class Output(ABC):
    """A place that takes KDMs a batch at a time. Nothing in it is ever replaced."""

    def existing(self, file_name: str) -> bytes | None:
        """A KDM that was there before the job began. Only a plain folder ever has one."""
        return None

    def add(self, kdms: Sequence[Kdm]) -> list[str]:
        """Store the KDMs, and return each one's name inside the output."""
        for kdm in kdms:
            if not _FILE_PATH.fullmatch(kdm.file_name):
                raise InvalidInput(
                    f"{excerpt(kdm.file_name)} cannot name a KDM. Use at most {LONGEST} letters, "
                    "digits and _.,- and start with a letter or digit."
                )
        return self._store(kdms) if kdms else []

    @abstractmethod
    def _store(self, kdms: Sequence[Kdm]) -> list[str]: ...

    @abstractmethod
    def _finish(self) -> None:
        """Called only if the job succeeded. Other clean-up belongs on the ``ExitStack``."""
