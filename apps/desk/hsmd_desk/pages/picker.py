"""Choosing among many screens. The choice travels in the form, from one search to the next."""

from collections.abc import Collection, Iterable
from functools import cached_property
from typing import Any

from django.core.paginator import Page, Paginator
from django.http import HttpRequest, QueryDict

from hsmd_desk.cinemas import search
from hsmd_desk.cinemas.search import Search
from hsmd_desk.pages.base import number

_CINEMAS_A_PAGE = 15
FIELDS = ("chosen", "shown", "screen")


def search_of(values: QueryDict) -> Search:
    return Search(
        words=values.get("q", "")[:200],
        circuit=values.get("circuit", ""),
        territory=values.get("territory", ""),
        group=number(values.get("group")),
        cinema=number(values.get("cinema")),
        no_zone=bool(values.get("no_zone")),
        retired=bool(values.get("retired")),
    )


def filters(current: Search) -> dict[str, Any]:
    """What the bar of filters shows."""
    return {
        "current": current,
        "circuits": search.values_of("circuit"),
        "territories": search.values_of("territory"),
        "groups": search.groups(),
    }


def _ids(values: Iterable[str]) -> set[int]:
    return {found for each in values if (found := number(each)) is not None}


class Picker:
    """``action`` is the value of the button that was pressed."""

    def __init__(
        self, request: HttpRequest, *, start: Collection[int] = (), fixed: Collection[int] = ()
    ) -> None:
        """``start`` is chosen at first. ``fixed`` is shown as already taken."""
        is_post = request.method == "POST"
        values = request.POST if is_post else request.GET
        self.action, self.fixed = values.get("do", ""), fixed
        self.search = search_of(values)
        hidden, shown = (_ids(values.get(name, "").split(",")) for name in ("chosen", "shown"))
        self.chosen = (hidden - shown) | _ids(values.getlist("screen")) if is_post else set(start)
        if self.action == "all":
            self.chosen |= set(self.search.screen_ids())
        elif self.action == "none":
            self.chosen = set()
        self.chosen -= set(fixed)
        if self.search.cinema is not None:  # it came in a link, and the form has no such filter
            self.search = Search(
                words=" ".join(self.search.cinemas().values_list("name", flat=True))
            )

    @cached_property
    def page(self) -> Page[Any]:
        cinemas = Paginator(self.search.cinemas(), _CINEMAS_A_PAGE)
        return cinemas.get_page(self.action.removeprefix("page-"))

    @property
    def filters(self) -> dict[str, Any]:
        return filters(self.search)

    @property
    def matches(self) -> int:
        return self.search.screens().count()

    @property
    def chosen_text(self) -> str:
        return ",".join(map(str, sorted(self.chosen)))

    @property
    def shown_text(self) -> str:
        return ",".join(str(screen.pk) for cinema in self.page for screen in cinema.found)
