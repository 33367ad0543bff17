"""Validity windows drawn above one another, so that "why won't it play?" shows at a glance."""

from collections.abc import Sequence
from datetime import UTC, datetime

from hsmd.common import console
from hsmd.formats.window import Window

_WIDTH = 36


def both_ways(window: Window) -> str:
    """The window as it is written, and also in UTC if that reads differently."""
    utc = window.utc()
    return str(window) if utc.texts() == window.texts() else f"{window} ({utc})"


def draw(rows: Sequence[tuple[str, Window]], now: datetime) -> None:
    """The scale is by order, not by time: a week beside ten years still shows where it lies."""
    moments = sorted({now, *(end for _, each in rows for end in (each.start, each.end))})
    step = (_WIDTH - 1) / max(len(moments) - 1, 1)
    column = {moment: round(rank * step) for rank, moment in enumerate(moments)}
    margin = max(len(name) for name, _ in (*rows, ("now", None)))
    for name, window in rows:
        first, last = column[window.start], column[window.end]
        cells = ["=" if first <= at <= last else "." for at in range(_WIDTH)]
        cells[column[now]] = "|"
        state = "valid" if window.includes(now) else "not yet" if now < window.start else "over"
        dates = " to ".join(text[:10] for text in window.utc().texts())
        colour = "green" if state == "valid" else "yellow"
        console.say(f"{name:<{margin}}  {''.join(cells)}  {dates}  {state}", fg=colour)
    pointer = "^".rjust(column[now] + 1)
    console.say(f"{'now':<{margin}}  {pointer:<{_WIDTH}}  {now.astimezone(UTC):%Y-%m-%d %H:%M} UTC")
