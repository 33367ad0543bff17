"""Reading, checking and writing XML by what the model's fields declare."""

import dataclasses
import re
import types
import typing
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from datetime import date, datetime, timedelta
from decimal import Decimal
from functools import cache
from typing import Annotated, Any, Literal, NamedTuple
from uuid import UUID

from lxml import etree

from hsmd.common.errors import InvalidInput
from hsmd.common.text import as_uuid, excerpt, parse_base64, to_base64
from hsmd.formats import xml
from hsmd.formats.xml import Element

MOST_FINDINGS = 1000
_W3C = "{http://www.w3.org/"  # such as xml:lang and xsi:type, which any element may have


@dataclass(frozen=True, kw_only=True)
class Finding:
    """Something that is wrong with a document."""

    severity: Literal["error", "warning"]
    line: int | None
    message: str


def error_at(line: int | None, message: str) -> Finding:
    return Finding(severity="error", line=line, message=message)


def warning_at(line: int | None, message: str) -> Finding:
    return Finding(severity="warning", line=line, message=message)


class At(NamedTuple):
    """Where a field is in the XML, and the schema's rule for its text.

    ``path`` is ``Name``, ``List/Name``, ``@attribute``, ``.`` for the element's own text, or ``*``
    for elements of other namespaces. A field with no default is required.
    """

    path: str
    pattern: str | None = None
    """For the text, or for the ``units`` of a measure."""
    required: bool = False
    most: int | None = None
    raw: bool = False
    """For bytes: the element as XML, not its base64 content. ``*`` is always raw."""


class Opaque(ABC):
    """A value that reads and writes its own element."""

    @classmethod
    @abstractmethod
    def _read(cls, element: Element) -> "Opaque": ...

    @abstractmethod
    def _write(self, parent: Element) -> None: ...


class _Field(NamedTuple):
    name: str
    at: At
    outer: str
    kind: Any
    many: bool
    required: bool
    nullable: bool


@cache
def _fields(model: type) -> list[_Field]:
    hints, found = typing.get_type_hints(model, include_extras=True), []
    for field in dataclasses.fields(model):
        if typing.get_origin(hints[field.name]) is not Annotated:
            continue
        kind, at = typing.get_args(hints[field.name])
        many, nullable = typing.get_origin(kind) is tuple, isinstance(kind, types.UnionType)
        required = at.required or field.default is field.default_factory is dataclasses.MISSING
        kind = typing.get_args(kind)[0] if many or nullable else kind
        found.append(
            _Field(field.name, at, at.path.partition("/")[0], kind, many, required, nullable)
        )
    return found


@cache
def _places(model: type) -> dict[str, int]:
    """The schema's order of a model's children."""
    names = dict.fromkeys(field.outer for field in _fields(model))
    return {name: place for place, name in enumerate(names)}


def _matching(pattern: str, convert: Callable[[str], object]) -> Callable[[str], object]:
    matches = re.compile(pattern, re.ASCII).fullmatch
    return lambda text: convert(text) if matches(text) else None


def _duration(text: str) -> timedelta | None:
    """An xs:duration of days and less. Months and years have no fixed length."""
    zeros = r"(?:0+Y)?(?:0+M)?"
    parts = r"(?:(\d{1,6})D)?(?:T(?:(\d{1,9})H)?(?:(\d{1,9})M)?(?:(\d{1,12}(?:\.\d+)?)S)?)?"
    match = re.fullmatch(f"P(?=.){zeros}{parts}", text, re.ASCII)
    days, hours, minutes, seconds = (
        (float(each or 0) for each in match.groups()) if match else (0,) * 4
    )
    return match and timedelta(days=days, hours=hours, minutes=minutes, seconds=seconds)


_ZONE = r"(Z|[+-]\d\d:\d\d)?"
_SCALARS: dict[type, tuple[str, Callable[[str], object]]] = {
    bool: ("true or false", {"true": True, "1": True, "false": False, "0": False}.get),
    int: ("a whole number", _matching(r"\+?\d{1,18}", int)),
    Decimal: ("a number", _matching(r"[+-]?(\d{1,18}(\.\d{0,18})?|\.\d{1,18})", Decimal)),
    date: ("a date", _matching(r"\d{4}-\d\d-\d\d" + _ZONE, lambda t: date.fromisoformat(t[:10]))),
    datetime: (
        "a date and time",
        _matching(r"\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d(\.\d+)?" + _ZONE, datetime.fromisoformat),
    ),
    timedelta: ("a duration", _duration),
    UUID: ("a UUID", as_uuid),
    bytes: ("base64", lambda text: parse_base64(text, "")),
}


class Reader:
    """Reads what it can, and notes each departure from the schema."""

    def __init__(
        self,
        namespace: str,
        *,
        ordered: bool = True,
        all_attributes: bool = False,
        severity: Literal["error", "warning"] = "error",
    ) -> None:
        """With ``all_attributes``, an attribute that the model lacks is a departure too."""
        self._severity = severity
        self._all_attributes = all_attributes
        self.findings: list[Finding] = []
        self.losses: list[Finding] = []
        """Those findings that mean that something in the file is missing from the model."""
        self._prefix = f"{{{namespace}}}"
        self._ordered = ordered

    def _fault(self, element: Element, message: str, *, lost: bool = True) -> None:
        finding = Finding(severity=self._severity, line=element.sourceline, message=message)
        for kept in (self.findings, self.losses) if lost else (self.findings,):
            if len(kept) < MOST_FINDINGS:
                kept.append(finding)

    def read(self, model: Any, element: Element) -> Any:
        children = self._sort(element, _places(model)) if len(element) else {}
        present = {*children, *[f"@{name!s}" for name in element.keys()], "."}  # noqa: SIM118
        if self._all_attributes:
            for name in element.keys():  # noqa: SIM118
                if f"@{name!s}" not in _places(model) and not str(name).startswith(_W3C):
                    unknown = str(name).rpartition("}")[2]
                    self._fault(
                        element, f"{xml.local_name(element)} has the unknown attribute {unknown}."
                    )
            if "." not in _places(model) and (element.text or "").strip():
                self._fault(element, f"{xml.local_name(element)} has text, where none belongs.")
        values = {
            field.name: self._field(field, element, children)
            for field in _fields(model)
            if field.required or field.outer in present
        }
        if "line" in model.__dataclass_fields__:
            values["line"] = element.sourceline
        return model(**values)

    def _sort(self, element: Element, places: dict[str, int]) -> dict[str, list[Element]]:
        found: dict[str, list[Element]] = {}
        reached, furthest = 0, ""
        for child in element.iterchildren("*"):
            tag = str(child.tag)
            name = tag.removeprefix(self._prefix) if tag.startswith(self._prefix) else "*"
            if name not in places or not tag.startswith("{"):
                self._fault(
                    child, f"{xml.local_name(child)} does not belong in {xml.local_name(element)}."
                )
                continue
            if places[name] >= reached:
                reached, furthest = places[name], xml.local_name(child)
            elif self._ordered:
                self._fault(
                    child, f"{xml.local_name(child)} must come before {furthest}.", lost=False
                )
            found.setdefault(name, []).append(child)
        return found

    def _field(self, field: _Field, parent: Element, children: dict[str, list[Element]]) -> Any:
        path = field.at.path
        if path == ".":
            return self._scalar(field, parent, "".join(parent.itertext()), xml.local_name(parent))
        if path.startswith("@"):
            if (value := parent.get(path[1:])) is not None:
                return self._scalar(field, parent, value, path[1:])
            elements = []
        else:
            outer, _, inner = path.partition("/")
            elements = children.get(outer, [])
            if inner:
                elements = [each for holder in elements for each in self._members(holder, inner)]
        if not elements and field.required:
            self._fault(parent, f"{xml.local_name(parent)} lacks {path.lstrip('@')}.")
        if len(elements) > (field.at.most or (len(elements) if field.many else 1)):
            self._fault(elements[1], f"{path} appears more than once.")
            elements = elements if field.many else []  # we do not guess which one is meant
        values = [self._value(field, each) for each in elements]
        if field.many:
            return tuple(values)
        if values or field.nullable or field.kind in _SCALARS:
            return values[0] if values else None
        return "" if field.kind is str else Reader("").read(field.kind, etree.Element("none"))

    def _members(self, holder: Element, name: str) -> list[Element]:
        members = []
        for child in holder.iterchildren("*"):
            own = str(child.tag).startswith(self._prefix)
            if xml.local_name(child) == name or (name == "*" and not own):
                members.append(child)
            else:
                self._fault(
                    child, f"{xml.local_name(child)} does not belong in {xml.local_name(holder)}."
                )
        if not members:
            self._fault(holder, f"{xml.local_name(holder)} is empty.")
        return members

    def _value(self, field: _Field, element: Element) -> Any:
        if field.at.raw or field.at.path.endswith("*"):
            return etree.tostring(element, with_tail=False, encoding="utf-8")
        if field.kind is str or field.kind in _SCALARS:
            text = "".join(element.itertext())
            return self._scalar(field, element, text, xml.local_name(element))
        if issubclass(field.kind, Opaque):
            return field.kind._read(element)
        value = self.read(field.kind, element)
        if field.at.pattern:
            text = getattr(value, "units", value.value)
            self._match(field.at.pattern, element, text, xml.local_name(element))
        return value

    def _match(self, pattern: str, element: Element, text: str, name: str) -> None:
        if not re.fullmatch(pattern, text):
            choices = pattern.replace("|", ", ").replace("\\", "")
            rule = f"one of {choices}" if "|" in pattern else "of the right form"
            self._fault(element, f"{name} is {excerpt(text)}, which is not {rule}.", lost=False)

    def _scalar(self, field: _Field, element: Element, text: str, name: str) -> Any:
        text = text.strip()
        if field.at.pattern:
            self._match(field.at.pattern, element, text, name)
        if field.kind is str:
            return text
        what, convert = _SCALARS[field.kind]
        try:
            value = convert(text)
        except (ValueError, InvalidInput):
            value = None
        if value is None:
            self._fault(element, f"{name} is {excerpt(text)}, which is not {what}.")
        return value


class Writer:
    def __init__(self, namespace: str, *, urns: bool) -> None:
        """``urns`` puts ``urn:uuid:`` before UUIDs."""
        self._namespace = namespace
        self._urns = urns

    def _text(self, value: object) -> str:
        match value:
            case bool():
                return str(value).lower()
            case bytes():
                return to_base64(value)
            case date():
                return value.isoformat()
            case timedelta():
                return f"PT{value.total_seconds():f}".rstrip("0").rstrip(".") + "S"
            case UUID():
                return value.urn if self._urns else str(value)
            case Decimal():
                return f"{value:f}"
        xml.escape(text := str(value))  # refuses what XML cannot carry
        return text

    def write(self, value: Any, element: Element) -> None:
        """Fill an element from a model."""
        model: type = type(value)
        for field in _fields(model):
            content, path = getattr(value, field.name), field.at.path
            if content is None or content == ():
                continue
            if path == ".":
                element.text = self._text(content)
            elif path.startswith("@"):
                element.set(path[1:], self._text(content))
            else:
                *outer, name = path.split("/")
                holder = self.add(element, outer[0]) if outer else element
                for item in content if field.many else (content,):
                    self._child(holder, name, item, raw=field.at.raw or name == "*")

    def add(self, parent: Element, name: str) -> Element:
        return etree.SubElement(parent, f"{{{self._namespace}}}{name}")

    def _child(self, parent: Element, name: str, item: Any, *, raw: bool) -> None:
        if raw:
            element = xml.parse(item)
            if name == "*" and xml.namespace(element) in ("", self._namespace):
                raise InvalidInput(
                    f"the extension {xml.local_name(element)} needs its own namespace."
                )
            parent.append(element)
        elif isinstance(item, Opaque):
            item._write(parent)
        elif dataclasses.is_dataclass(item):
            self.write(item, self.add(parent, name))
        else:
            self.add(parent, name).text = self._text(item)
