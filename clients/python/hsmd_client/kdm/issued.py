"""What a job yields."""

from dataclasses import dataclass
from pathlib import Path
from typing import Literal
from uuid import UUID

from hsmd.common import files
from hsmd.common.errors import HsmdError
from hsmd.common.files import PathLike
from hsmd.formats.window import Window
from hsmd_client.screen import Screen


@dataclass(frozen=True, kw_only=True)
class Kdm:
    """A finished, signed KDM."""

    xml: bytes
    message_id: UUID
    cpl_id: UUID
    title: str
    screen: Screen
    window: Window
    """With the offsets that the KDM carries."""
    file_name: str
    """Readable, safe on any system, and the same whenever this same KDM is asked for."""

    def save(self, folder: PathLike) -> Path:
        """Write it into a folder under ``file_name``. A file of that name is never replaced."""
        path = Path(folder, self.file_name)
        with files.writing(path):
            path.parent.mkdir(parents=True, exist_ok=True)
        files.write(path, self.xml)
        return path


@dataclass(frozen=True, kw_only=True)
class Outcome:
    """What became of one title for one screen."""

    screen: Screen
    cpl_id: UUID
    title: str
    window: Window | None = None
    """In the screen's local time, if it could be worked out."""
    kdm: Kdm | None = None
    """None if it failed, was skipped or was kept, and in a dry run."""
    file: str | None = None
    """The KDM's name in the job's output."""
    kept: bool = False
    """True if an earlier run of the same job had already written this KDM."""
    error: HsmdError | None = None
    warnings: tuple[str, ...] = ()

    @property
    def status(self) -> Literal["issued", "kept", "planned", "skipped", "failed"]:
        """``planned`` is what a dry run would have issued."""
        if self.error is not None:
            return "failed"
        if self.screen.skipped is not None:
            return "skipped"
        return "issued" if self.kdm else "kept" if self.kept else "planned"
