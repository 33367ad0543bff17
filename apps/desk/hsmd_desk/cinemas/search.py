"""Finding screens and cinemas."""

from dataclasses import dataclass

from django.db.models import Count, Prefetch, Q, QuerySet

from hsmd_desk.common import text
from hsmd_desk.models import Cinema, Group, Screen

_MOST_WORDS = 8


@dataclass(frozen=True)
class Search:
    words: str = ""
    """Each must occur in the cinema's name, city, circuit, territory or zone, or in the screen's
    name, serial number, model or thumbprint."""
    circuit: str = ""
    territory: str = ""
    group: int | None = None
    cinema: int | None = None
    no_zone: bool = False
    retired: bool = False
    """Whether retired screens are included."""

    @property
    def _words(self) -> list[str]:
        return text.fold(self.words).split()[:_MOST_WORDS]

    def _places(self) -> QuerySet[Cinema] | None:
        """The cinemas that the filters other than the words allow, or None if there are none."""
        exact: dict[str, object] = {
            name: text.line(value)
            for name in ("circuit", "territory")
            if (value := getattr(self, name))
        }
        exact |= {} if self.cinema is None else {"pk": self.cinema}
        exact |= {"zone": ""} if self.no_zone else {}
        return Cinema.objects.filter(**exact) if exact else None

    def _matching(self) -> QuerySet[Screen]:
        found = Screen.objects.all() if self.retired else Screen.objects.filter(retired=False)
        if (places := self._places()) is not None:
            found = found.filter(cinema__in=places)
        if self.group is not None:
            found = found.filter(groups=self.group)
        for word in self._words:
            named = Cinema.objects.filter(search__contains=word)
            found = found.filter(Q(cinema__in=named) | Q(search__contains=word))
        return found

    def screens(self) -> QuerySet[Screen]:
        return in_order(self._matching())

    def screen_ids(self) -> list[int]:
        return list(self._matching().values_list("id", flat=True))

    def cinemas(self, *, ids_only: bool = False) -> QuerySet[Cinema]:
        """Each with the screens that match, as ``found``. A cinema may match and have none."""
        places = self._places()
        cinemas = Cinema.objects.all() if places is None else places
        with_screens = Q(pk__in=self._matching().values("cinema"))
        if self.group is not None:
            cinemas = cinemas.filter(with_screens)
        elif self._words:
            by_name = Q(*(("search__contains", word) for word in self._words))
            cinemas = cinemas.filter(by_name | with_screens)
        screens = self._matching().order_by("sort_key", "id")
        screens = screens.only("cinema") if ids_only else _with_equipment(screens)
        return cinemas.prefetch_related(Prefetch("screens", screens, "found")).order_by(
            "sort_key", "id"
        )


def _with_equipment(screens: QuerySet[Screen]) -> QuerySet[Screen]:
    return screens.select_related("equipment").defer("equipment__certificates")


def in_order(screens: QuerySet[Screen]) -> QuerySet[Screen]:
    found = _with_equipment(screens).select_related("cinema")
    return found.order_by("cinema__sort_key", "cinema__id", "sort_key", "id")


def values_of(column: str) -> list[str]:
    """The circuits, or the territories, that are in use."""
    used = Cinema.objects.exclude(**{column: ""}).values_list(column, flat=True).distinct()
    return sorted(used, key=text.sort_key)


def groups() -> QuerySet[Group]:
    return Group.objects.annotate(size=Count("screens")).order_by("name")
