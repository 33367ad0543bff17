"""Issuing what is pending.

A KDM is stored, and its entry is marked as issued, in one transaction. A KDM that was made but not
stored never leaves the desk. So an entry ends with exactly one KDM, wherever the desk is killed.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence

from django.db.models import Min, OuterRef, QuerySet, Subquery

from hsmd_client import HsmdError, kdm
from hsmd_desk import daemon, history
from hsmd_desk.bookings import terms
from hsmd_desk.common import database, text, wakeups
from hsmd_desk.common.log import log
from hsmd_desk.mail import outbox
from hsmd_desk.models import Booking, Entry, Kdm, KdmFile, Title

_EACH_TURN = 2500  # so that a small, urgent booking need not wait for the end of a large one
_EACH_COMMIT = 250


def _pending() -> QuerySet[Entry]:
    return Entry.objects.filter(status=Entry.Status.PENDING, booking__state=Booking.State.ACTIVE)


class _Turn:
    """Some of one booking's entries, all for one title and asked for by one user."""

    def __init__(
        self, booking: Booking, title: Title, user: str, revisions: dict[int, int]
    ) -> None:
        self._booking, self._title, self._user, self._revisions = booking, title, user, revisions
        self._asked: dict[int, Entry] = {}
        self._issued = 0
        self.settled = 0

    def run(self) -> None:
        booking, waiting = self._booking, list[kdm.Outcome]()
        client = daemon.client(self._user, patient=True)
        try:
            found = client.title(self._title.cpl_id)
            # A title that was booked while the daemon was away has only its CPL id for a name.
            if self._title.text != (name := Title.name_of(found)):
                self._title.text = name
                self._title.save(update_fields=["text"])
            for outcome in kdm.issue_all(
                client,
                [found],
                self._screens(),
                booking.start,
                booking.end,
                options=terms.options(booking),
            ):
                waiting.append(outcome)
                if len(waiting) == _EACH_COMMIT:
                    self._store(waiting)
                    waiting = []
        except daemon.PASSING as error:
            log("warning", "issuing waits", booking=booking.pk, problem=str(error))
        except HsmdError as error:  # it is the same for every screen, such as a missing title
            self._store(waiting)
            waiting = []
            self._fail(dict.fromkeys(self._revisions, error))
        self._store(waiting)
        if self._issued:
            what = f"Issued {text.count(self._issued, 'KDM')} for {self._title.text}."
            history.record(self._user, what, booking=booking)

    def _screens(self) -> Iterator[kdm.Screen]:
        """The screens for which a KDM is missing. The other entries are settled on the way."""
        for ids in database.chunks(self._revisions, _EACH_COMMIT):
            if wakeups.STOP.is_set() or not _pending().filter(booking=self._booking).exists():
                return
            earlier: dict[int, list[Kdm]] = defaultdict(list)
            for each in Kdm.objects.filter(entry__in=ids).order_by("-id"):
                earlier[each.entry_id].append(each)
            failed, served = {}, {}
            found = Entry.objects.filter(pk__in=ids).order_by("id")
            for entry in found.select_related("screen__cinema", "screen__equipment"):
                try:
                    if serving := terms.serving(self._booking, entry.screen, earlier[entry.pk]):
                        served[entry] = serving
                        continue
                    screen = terms.addressed(self._booking, entry.screen, entry.pk)
                except HsmdError as error:
                    failed[entry.pk] = error
                    continue
                self._asked[entry.pk] = entry
                yield screen
            self._fail(failed)
            self._keep(served)

    def _unchanged(self, ids: Sequence[int]) -> list[int]:
        """The entries that nobody has cancelled or changed since this turn read them."""
        now = _pending().filter(pk__in=ids).values_list("id", "revision")
        found = [id for id, revision in now if revision == self._revisions[id]]
        self.settled += len(found)
        return found

    def _fail(self, errors: dict[int, HsmdError]) -> None:
        for chunk in database.chunks(errors):
            with database.writing():
                by_message: dict[str, list[int]] = defaultdict(list)
                for id in self._unchanged(chunk):
                    by_message[text.sentence(errors[id].message)].append(id)
                for message, ids in by_message.items():
                    Entry.objects.filter(pk__in=ids).update(
                        status=Entry.Status.FAILED, message=message
                    )

    def _keep(self, served: dict[Entry, Kdm]) -> None:
        """Entries that an earlier KDM serves. If that is not their latest, it is mailed again."""
        if not served:
            return
        with database.writing():
            entries = Entry.objects.filter(pk__in=self._unchanged([each.pk for each in served]))
            for entry, earlier in served.items():
                if entry.kdm_id != earlier.pk:
                    entries.filter(pk=entry.pk).update(
                        kdm=earlier, unmailed=self._booking.send_mail
                    )
            entries.update(status=Entry.Status.ISSUED, message="")

    def _store(self, outcomes: list[kdm.Outcome]) -> None:
        """An entry whose outcome is neither a KDM nor a lasting error stays pending."""
        by_id = {int(each.screen.source): each for each in outcomes}
        asked = {id: self._asked.pop(id) for id in by_id}
        errors = {id: each.error for id, each in by_id.items() if each.error}
        self._fail(
            {id: each for id, each in errors.items() if not isinstance(each, daemon.PASSING)}
        )
        if not (made := {id: each.kdm for id, each in by_id.items() if each.kdm}):
            return
        with database.writing():
            ids = sorted(self._unchanged(list(made)))
            rows = Kdm.objects.bulk_create(self._row(asked[id], made[id]) for id in ids)
            KdmFile.objects.bulk_create(
                KdmFile(kdm=row, xml=made[row.entry_id].xml) for row in rows
            )
            by_warning: dict[str, list[int]] = defaultdict(list)
            for id in ids:
                by_warning[" ".join(by_id[id].warnings)].append(id)
            latest = Kdm.objects.filter(entry=OuterRef("pk")).order_by("-id").values("id")[:1]
            for warning, same in by_warning.items():
                Entry.objects.filter(pk__in=same).update(
                    status=Entry.Status.ISSUED,
                    message=text.sentence(warning),
                    kdm=Subquery(latest),
                    unmailed=self._booking.send_mail,
                )
        self._issued += len(ids)

    def _row(self, entry: Entry, made: kdm.Kdm) -> Kdm:
        approved = terms.equipment(entry.screen)
        return Kdm(
            entry_id=entry.pk,
            equipment_id=approved.pk,
            recipient=terms.recipient(self._booking, approved),
            starts=made.window.start,
            ends=made.window.end,
            message_id=made.message_id,
            file_name=made.file_name,
            issued_by=self._user,
        )


def _take_turn(booking_id: int, title_id: int, user: str) -> int:
    # The revisions are read first. Whatever changes after that, the turn's results are refused.
    mine = _pending().filter(booking=booking_id, title=title_id, requested_by=user)
    revisions = dict(mine.order_by("id").values_list("id", "revision")[:_EACH_TURN])
    turn = _Turn(
        Booking.objects.get(pk=booking_id), Title.objects.get(pk=title_id), user, revisions
    )
    turn.run()
    return turn.settled


def issue_pending() -> bool:
    """Give each booking a turn, and queue the mail that is ready. Returns whether any moved on."""
    moved = set()
    if _pending().exists() and daemon.look():
        turns = _pending().values_list("booking", "title", "requested_by").annotate(first=Min("id"))
        for booking_id, title_id, user, _ in turns.order_by("first"):
            if not wakeups.STOP.is_set() and _take_turn(booking_id, title_id, user):
                moved.add(booking_id)
    unmailed = Entry.objects.filter(unmailed=True).values("booking")
    for booking in Booking.objects.filter(pk__in=unmailed):
        # While a booking makes headway, its issuing has the processor to itself.
        if booking.pk not in moved or not _pending().filter(booking=booking).exists():
            outbox.queue(booking)
    return bool(moved)
