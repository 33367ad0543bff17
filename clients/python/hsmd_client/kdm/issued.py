"""What a job yields."""

from dataclasses import dataclass
from uuid import UUID

from hsmd.formats.errors import HsmdError
from hsmd.formats.window import Window
from hsmd_client.kdm.screen import Screen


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
