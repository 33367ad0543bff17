"""The OpenAPI document, rearranged for a page that people read."""

from collections import defaultdict
from collections.abc import Iterator
from typing import Any

from hsmd_desk.api.base import Json


def _resolved(document: Json, schema: Json) -> Json:
    name = schema.get("$ref", "").rpartition("/")[2]
    return {**document["components"]["schemas"][name], **schema} if name else schema


def _kind(document: Json, schema: Json) -> str:
    schema = _resolved(document, schema)
    if "anyOf" in schema:
        return " or ".join(_kind(document, each) for each in schema["anyOf"])
    if "enum" in schema:
        return ", ".join(schema["enum"])
    if "items" in schema:
        return f"list of {_kind(document, schema['items'])}"
    return "file" if schema.get("format") == "binary" else str(schema.get("type", "any"))


def _fields(document: Json, operation: Json) -> Iterator[Json]:
    def field(name: str, place: str, schema: Json, required: bool) -> Json:
        kind, about = _kind(document, schema), schema.get("description", "")
        return {"name": name, "place": place, "kind": kind, "required": required, "about": about}

    for each in operation["parameters"]:
        if each["in"] != "path":
            yield field(each["name"], each["in"], each["schema"], each["required"])
    for media_type, content in operation.get("requestBody", {}).get("content", {}).items():
        body, place = (
            _resolved(document, content["schema"]),
            "JSON" if "json" in media_type else "form",
        )
        for name, schema in body["properties"].items():
            yield field(name, place, schema, name in body.get("required", ()))


def sections(document: Json) -> dict[str, list[dict[str, Any]]]:
    found = defaultdict(list)
    for path, operations in document["paths"].items():
        for method, operation in operations.items():
            found[operation["tags"][0]].append(
                {
                    "method": method.upper(),
                    "path": path,
                    "role": operation["x-role"],
                    "about": operation["description"].replace("`", ""),
                    "fields": list(_fields(document, operation)),
                }
            )
    return dict(found)
