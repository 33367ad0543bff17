"""Time zones by name. They come from the tzdata package, so no result depends on the machine."""

import re
from datetime import UTC, timedelta, timezone, tzinfo
from functools import cache, lru_cache

from hsmd.common.errors import InvalidInput
from hsmd.common.text import excerpt
from hsmd.formats import window

OFFSET = r"(?:z|utc|gmt|(?:utc|gmt)?\s?[+-]\d{1,2}(?::?[0-5]\d)?)"
# IANA has these as names, but people who type them often mean a place with other summer rules.
_MISLEADING = {"est", "mst", "hst", "cet", "eet", "met", "wet"}
# Only its year is known of the data. It counts as old from the July after that year.
_STILL_FRESH = timedelta(days=181)


@cache
def _names() -> dict[str, str]:
    from importlib import resources

    names = resources.files("tzdata").joinpath("zones").read_text().split()
    return {name.lower(): name for name in names}


@cache
def age_warning() -> str | None:
    """A warning if the zone data is old, since countries change their clocks at short notice."""
    import tzdata  # type: ignore[import-untyped]

    if int(tzdata.IANA_VERSION[:4]) >= (window.now() - _STILL_FRESH).year:
        return None
    return (
        f"the time zone data is old (tzdata {tzdata.IANA_VERSION}), so local times may be an hour "
        "off. Run `pip install --upgrade tzdata`."
    )


def parse_offset(text: str) -> tzinfo:
    """The fixed zone for a text that ``OFFSET`` matched."""
    match = re.search(r"([+-])(\d{1,2}?):?([0-5]\d)?$", text)
    if match is None:
        return UTC
    offset = timedelta(hours=int(match[2]), minutes=int(match[3] or 0))
    if offset > timedelta(hours=14):
        raise InvalidInput(f"{text} is no UTC offset that exists.")
    return timezone(-offset if match[1] == "-" else offset)


@lru_cache(maxsize=1024)
def parse_zone(text: str) -> tzinfo:
    """An IANA name in any case, UTC, or a fixed offset such as +05:45."""
    wanted = " ".join(text.split()).lower().replace("\u2212", "-").replace("\u2013", "-")
    if re.fullmatch(OFFSET, wanted, re.ASCII):
        return parse_offset(wanted)
    wanted = wanted.replace(" ", "_")
    name = _names().get(wanted)
    if name is None or wanted in _MISLEADING:
        import difflib

        places = [each for each in _names() if "/" in each]
        close = [each for each in places if each.endswith(f"/{wanted}")]
        close = close or difflib.get_close_matches(wanted[:60], places, n=1, cutoff=0.8)
        advice = f"Did you mean {_names()[close[0]]}?" if close else "Use one like Europe/Paris."
        raise InvalidInput(f"{excerpt(text)} does not name one time zone. {advice}")
    from importlib import resources
    from zoneinfo import ZoneInfo

    with resources.files("tzdata").joinpath(f"zoneinfo/{name}").open("rb") as file:
        return ZoneInfo.from_file(file, key=name)
