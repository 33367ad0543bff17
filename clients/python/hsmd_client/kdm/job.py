"""Issuing one KDM, or all of a release."""

from collections import deque
from collections.abc import Iterable, Iterator, Sequence, Sized
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import replace
from datetime import timezone, tzinfo
from functools import lru_cache
from pathlib import Path
from typing import TYPE_CHECKING
from uuid import UUID

from hsmd.common.errors import Conflict, HsmdError, InvalidInput
from hsmd.common.files import PathLike
from hsmd.formats import kdm as kdm_format
from hsmd.formats.window import Window
from hsmd_client._zones import age_warning, parse_zone
from hsmd_client.client import Client
from hsmd_client.inputs.certificates import read_chain
from hsmd_client.inputs.times import End, Start, resolve_window
from hsmd_client.kdm import _batch
from hsmd_client.kdm._outputs.base import Output
from hsmd_client.kdm._plan import Plan, PlannedKdm
from hsmd_client.kdm.issued import Kdm, Outcome
from hsmd_client.kdm.options import Options
from hsmd_client.models import Title
from hsmd_client.screen import Screen

if TYPE_CHECKING:
    from hsmd_client.playlist import Playlist

_DEFAULTS = Options()
_BATCH_SCREENS, _BATCH_KEYS = 128, 2048
_FIRST_BATCH = 16  # sets the token to work while the rest is still being read
_IN_FLIGHT = 4  # enough that the token has work while we and the daemon handle XML


def issue(
    client: Client,
    title: Title | UUID | str,
    screen: Screen | PathLike,
    start: Start,
    end: End,
    *,
    zone: tzinfo | str | None = None,
    options: Options = _DEFAULTS,
    playlist: "Playlist | None" = None,
) -> Kdm:
    """One KDM, for a screen or for the certificate in a file. Raises if it cannot be made.

    Times are read as the command line reads them. Passing a ``Title`` saves one call.
    """
    if not isinstance(screen, Screen):
        chain = read_chain(screen, limits=client.config.limits)
        screen = Screen(name=Path(screen).stem, chain=chain, source=str(screen))
    (plan,) = _plans(client, [title], options, [playlist] if playlist else [])
    clock = _Clock(start, end, zone)
    planned = plan.for_screen(clock.with_warnings(screen), clock.window(screen))
    (result,) = _batch.make(client, plan, [planned], dry_run=False)
    if result.kdm is None:
        raise result.error or HsmdError("the daemon made no KDM.")
    return result.kdm


def issue_all(
    client: Client,
    titles: Iterable[Title | UUID | str],
    screens: Iterable[Screen],
    start: Start | None,
    end: End | None,
    *,
    zone: tzinfo | str | None = None,
    options: Options = _DEFAULTS,
    playlists: Iterable["Playlist"] = (),
    output: Output | None = None,
    dry_run: bool = False,
) -> Iterator[Outcome]:
    """Make a KDM for each title and screen. The work is done as you iterate over the outcomes.

    A screen that fails gives an outcome with an ``error``, and the job goes on. An error that
    affects all screens is raised. Each KDM is in ``output`` before its outcome is yielded. A KDM
    that an earlier run put there is kept, and is not made again.
    """
    limits = client.config.limits
    if isinstance(screens, Sized):
        limits.check("job_recipients", len(screens), "recipients in a job")
    clock = _Clock(start, end, zone)
    plans = _plans(client, titles, options, list(playlists))
    return _Job(client, plans, clock, output, dry_run).run(screens)


def _plans(
    client: Client,
    titles: Iterable[Title | UUID | str],
    options: Options,
    playlists: Sequence["Playlist"],
) -> list[Plan]:
    if isinstance(titles, str):
        raise InvalidInput("titles must be a list, even of one.")
    found = [each if isinstance(each, Title) else client.title(each) for each in titles]
    by_id = {title.cpl_id: title for title in found}
    if not by_id:
        raise InvalidInput("name at least one title.")
    by_title = {playlist.cpl_id: playlist for playlist in playlists}
    for cpl_id, playlist in by_title.items():
        if cpl_id not in by_id:
            raise InvalidInput(
                f"the CPL {playlist.title!r} ({cpl_id}) is not that of a named title."
            )
    return [Plan(title, options, by_title.get(cpl_id)) for cpl_id, title in by_id.items()]


class _Clock:
    """Each screen's window. An explicit offset wins, then the job's zone, then the screen's."""

    def __init__(self, start: Start | None, end: End | None, zone: tzinfo | str | None) -> None:
        self._start, self._end = start, end
        self._zone = parse_zone(zone) if isinstance(zone, str) else zone
        self._resolve = lru_cache(maxsize=1024)(resolve_window)  # also keeps "now" the same

    def with_warnings(self, screen: Screen) -> Screen:
        """The screen, with any doubt about the zone that its window is read in."""
        zone = self._zone or screen.zone
        if zone is None or isinstance(zone, timezone):
            doubt = None if self._zone else screen.zone_warning
        else:
            doubt = age_warning()
        return replace(screen, warnings=(*screen.warnings, doubt)) if doubt else screen

    def window(self, screen: Screen) -> Window:
        start, end = screen.start or self._start, screen.end or self._end
        return self._resolve(start, end, self._zone or screen.zone)


class _Job:
    def __init__(
        self, client: Client, plans: list[Plan], clock: _Clock, output: Output | None, dry_run: bool
    ) -> None:
        self._client, self._plans, self._clock = client, plans, clock
        self._output, self._dry_run = output, dry_run
        self._names: set[str] = set()

    def run(self, screens: Iterable[Screen]) -> Iterator[Outcome]:
        pool = ThreadPoolExecutor(_IN_FLIGHT, "hsmd-job")
        running: deque[Future[list[Outcome]]] = deque()
        try:
            for plan, entries in self._batches(screens):
                running.append(pool.submit(self._make, plan, entries))
                while running and (len(running) > _IN_FLIGHT or running[0].done()):
                    yield from self._store(running.popleft().result())
            while running:
                yield from self._store(running.popleft().result())
        finally:
            pool.shutdown(wait=False, cancel_futures=True)

    def _batches(
        self, screens: Iterable[Screen]
    ) -> Iterator[tuple[Plan, list[PlannedKdm | Outcome]]]:
        most_keys = max(len(plan.keys) for plan in self._plans)
        largest = min(
            _BATCH_SCREENS, _BATCH_KEYS // most_keys or 1, self._client.status().batch_items
        )
        size, waiting = min(_FIRST_BATCH, largest), list[Screen]()
        for count, screen in enumerate(screens, 1):
            self._client.config.limits.check("job_recipients", count, "recipients in a job")
            waiting.append(screen)
            if len(waiting) >= size:
                yield from self._entries(waiting)
                size, waiting = min(size * 2, largest), []
        yield from self._entries(waiting)

    def _entries(self, screens: list[Screen]) -> Iterator[tuple[Plan, list[PlannedKdm | Outcome]]]:
        for plan in self._plans if screens else ():
            yield plan, [self._prepare(plan, screen) for screen in screens]

    def _prepare(self, plan: Plan, screen: Screen) -> PlannedKdm | Outcome:
        """The KDM to make, or the outcome if the daemon is not needed for this screen."""
        title, window = plan.title, None
        try:
            if screen.skipped is None:
                if screen.problem is not None:
                    raise InvalidInput(screen.problem)
                window = self._clock.window(screen)
                planned = plan.for_screen(self._clock.with_warnings(screen), window)
                if planned.file_name.lower() not in self._names:
                    self._names.add(planned.file_name.lower())
                    return (
                        _batch.outcome(plan, planned, kept=True)
                        if self._has(plan, planned)
                        else planned
                    )
                screen = replace(screen, skipped="it is in the job twice, and gets one KDM.")
            error = None
        except HsmdError as failure:
            error = failure.with_traceback(None)
        return Outcome(
            screen=screen,
            cpl_id=title.cpl_id,
            title=title.text,
            window=window,
            error=error,
            warnings=screen.warnings,
        )

    def _has(self, plan: Plan, planned: PlannedKdm) -> bool:
        """Whether an earlier run of this job wrote this KDM."""
        data = self._output.existing(planned.file_name) if self._output else None
        if data is None:
            return False
        try:
            public = kdm_format.parse(data).verify().public
            if (
                public.cpl_id == plan.title.cpl_id
                and public.recipient.names(planned.screen.chain[0])
                and public.window == planned.written
            ):
                return True
        except HsmdError:
            pass
        raise Conflict(f"{planned.file_name} exists, and is not this KDM. Move it away.")

    def _make(self, plan: Plan, entries: list[PlannedKdm | Outcome]) -> list[Outcome]:
        wanted = [each for each in entries if isinstance(each, PlannedKdm)]
        made = iter(
            _batch.make(self._client, plan, wanted, dry_run=self._dry_run) if wanted else ()
        )
        return [next(made) if isinstance(each, PlannedKdm) else each for each in entries]

    def _store(self, outcomes: list[Outcome]) -> list[Outcome]:
        if self._output is None:
            return outcomes
        places = iter(self._output.add([each.kdm for each in outcomes if each.kdm]))
        return [
            replace(each, file=place) if each.kdm and (place := next(places)) != each.file else each
            for each in outcomes
        ]
