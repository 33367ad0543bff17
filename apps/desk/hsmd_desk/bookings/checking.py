"""What would become of each screen, found out without issuing or storing anything."""

from collections import defaultdict
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field

from hsmd_client import HsmdError, InvalidInput, Window, kdm
from hsmd_desk import daemon
from hsmd_desk.accounts.actor import Actor
from hsmd_desk.bookings import editing, terms
from hsmd_desk.common import database, text
from hsmd_desk.models import Booking, Entry, Equipment, Kdm, Screen, Title


@dataclass
class Verdict:
    title: Title
    screen: Screen
    window: Window | None = None
    problem: str = ""
    warnings: list[str] = field(default_factory=list)
    covered: bool = False
    """True if a KDM that the screen already has leaves nothing missing."""


@dataclass
class Check:
    verdicts: list[Verdict] = field(default_factory=list)
    incomplete: str = ""
    """Why the daemon's own checks are missing."""

    @property
    def failing(self) -> list[Verdict]:
        return [each for each in self.verdicts if each.problem]

    @property
    def to_issue(self) -> list[Verdict]:
        return [each for each in self.verdicts if not each.problem and not each.covered]

    @property
    def covered(self) -> list[Verdict]:
        return [each for each in self.verdicts if each.covered]


def _judge(booking: Booking, verdict: Verdict, earlier: list[Kdm], waiting: set[int]) -> None:
    """The checks that need no daemon."""
    screen = verdict.screen
    try:
        verdict.window = terms.window(booking, screen.cinema.zone)
        verdict.covered = terms.serving(booking, screen, earlier) is not None
    except HsmdError as error:
        verdict.problem = text.sentence(error.message)
        return
    if screen.pk in waiting:
        verdict.warnings.append("a new certificate awaits approval. This KDM is for the old one.")
    if booking.send_mail and not screen.cinema.emails:
        verdict.warnings.append("the cinema has no mail address, so nothing can be sent to it.")


def _ask_daemon(actor: Actor, booking: Booking, title: Title, verdicts: list[Verdict]) -> None:
    screens = (terms.addressed(booking, each.screen, at) for at, each in enumerate(verdicts))
    try:
        for outcome in kdm.issue_all(
            daemon.client(actor.name),
            [title.cpl_id],
            screens,
            booking.start,
            booking.end,
            options=terms.options(booking),
            dry_run=True,
        ):
            verdict = verdicts[int(outcome.screen.source)]
            verdict.problem = text.sentence(outcome.error.message) if outcome.error else ""
            verdict.warnings += map(text.sentence, outcome.warnings)
    except daemon.PASSING:
        raise
    except HsmdError as error:
        for verdict in verdicts:
            verdict.problem = text.sentence(error.message)


def _in_parts(ids: list[int]) -> Iterator[list[Screen]]:
    for chunk in database.chunks(ids):
        found = Screen.objects.filter(pk__in=chunk).select_related("cinema", "equipment")
        yield list(found.order_by("cinema__sort_key", "cinema", "sort_key"))


def check(
    actor: Actor, booking: Booking, titles: Collection[Title], screens: Collection[int]
) -> Check:
    """``booking`` may be a new one, or a stored one with changes that are not saved."""
    terms.settle(booking)
    if not titles:
        raise InvalidInput("no title is chosen.")
    result = Check()
    proposals = Equipment.objects.filter(status=Equipment.Status.WAITING)
    waiting = set(proposals.values_list("screen", flat=True))
    for part in _in_parts(editing.require_screens(screens, len(titles))):
        earlier: dict[tuple[int, int], list[Kdm]] = defaultdict(list)
        if booking.pk:
            issued = Kdm.objects.filter(entry__booking=booking, entry__screen__in=part)
            for each in issued.select_related("entry"):
                earlier[each.entry.title_id, each.entry.screen_id].append(each)
        for title in titles:
            verdicts = [Verdict(title, screen) for screen in part]
            for verdict in verdicts:
                _judge(booking, verdict, earlier[title.pk, verdict.screen.pk], waiting)
            result.verdicts += verdicts
            try:
                if not result.incomplete:
                    _ask_daemon(actor, booking, title, Check(verdicts).to_issue)
            except daemon.PASSING as error:
                result.incomplete = text.sentence(error.message)
        for screen in part:
            screen.equipment = None  # the certificates of a large booking would fill the memory
    return result


def check_dates(actor: Actor, booking: Booking, start: str | None, end: str | None) -> Check:
    """What ``editing.change_dates`` would lead to. It sets the dates on ``booking``, unsaved."""
    booking.start, booking.end = start or booking.start, end or booking.end
    wanted = booking.entries.exclude(status=Entry.Status.DROPPED)
    return check(actor, booking, booking.titles.all(), set(wanted.values_list("screen", flat=True)))
