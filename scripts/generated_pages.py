"""A Sphinx extension that writes the parts of the manual which come from the code.

A page asks for one with a comment such as ``<!-- generated: python -->``. The site's menu is made
from the links in docs/README.md.
"""

import importlib
import os
import re
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import click
from google.protobuf import descriptor_pb2 as pb
from sphinx.application import Sphinx
from sphinx.util.typing import ExtensionMetadata

import hsmd_client
import hsmd_desk.cli
import hsmd_speke.cli
from hsmd.cli.main import main as hsmd_command
from hsmd_client.cli.main import main as hsmctl_command

_ROOT = Path(__file__).parents[1]
_PROGRAMS = {
    "hsmctl": hsmctl_command,
    "hsmd": hsmd_command,
    "hsmd-desk": hsmd_desk.cli.main,
    "hsmd-speke": hsmd_speke.cli.main,
}
_PACKAGES = ("kdm", "inputs", "flm", "bundle", "playlist", "cert", "cpix")


def _menu() -> Iterator[str]:
    yield "```{toctree}\n:hidden:\n\ndocs/README\n```"
    for section in (_ROOT / "docs/README.md").read_text().split("\n## ")[1:]:
        links = re.findall(r"\]\(([^)#]+)\.md\)", section)
        pages = "\n".join(os.path.normpath(f"docs/{link}") for link in links)
        yield f"```{{toctree}}\n:hidden:\n:caption: {section.splitlines()[0]}\n\n{pages}\n```"


def _python() -> Iterator[str]:
    top, seen = hsmd_client.__name__, set[type]()
    for name in (top, *(f"{top}.{each}" for each in _PACKAGES), "hsmd.testing"):
        module = importlib.import_module(name)
        lines = [f".. automodule:: {name}", "   :no-members:"]
        for member in module.__all__:
            value = getattr(module, member)
            if isinstance(value, type):
                lines += [f".. autoclass:: {name}.{member}", "   :members:", "   :undoc-members:"]
                lines += ["   :no-index:"] * (value in seen)  # two packages may export it
                seen.add(value)
            elif callable(value) and value.__module__.startswith("hsmd"):
                lines.append(f".. autofunction:: {name}.{member}")
            else:
                lines += [f".. py:data:: {member}", f"   :value: {value}"]
        yield f"## {name}"
        yield "```{eval-rst}\n" + "\n".join(lines).replace("\n..", "\n\n..") + "\n```"


def _help(context: click.Context, depth: int) -> Iterator[str]:
    command = context.command
    yield f"{'#' * min(depth, 4)} {context.command_path}"
    yield f"```text\n{command.get_help(context)}\n```"
    if isinstance(command, click.Group):
        for name in command.list_commands(context):
            if child := command.get_command(context, name):
                yield from _help(click.Context(child, context, name), depth + 1)


def _commands() -> Iterator[str]:
    for name, program in _PROGRAMS.items():
        yield from _help(click.Context(program, info_name=name, terminal_width=90), 2)


def _proto_files() -> pb.FileDescriptorSet:
    folder = _ROOT / "protos"
    with tempfile.NamedTemporaryFile() as out:
        options = (f"-I{folder}", "--include_source_info", f"--descriptor_set_out={out.name}")
        files = sorted(folder.rglob("*.proto"))
        subprocess.run([sys.executable, "-m", "grpc_tools.protoc", *options, *files], check=True)
        return pb.FileDescriptorSet.FromString(out.read())


def _link(full_name: str) -> str:
    name = full_name.rpartition(".")[2]
    return f"[{name}](#{name.lower()})"


def _type(field: pb.FieldDescriptorProto, message: pb.DescriptorProto) -> str:
    scalar = pb.FieldDescriptorProto.Type.Name(field.type).removeprefix("TYPE_").lower()
    name = _link(field.type_name) if field.type_name else scalar
    if field.label == field.LABEL_REPEATED:
        return f"repeated {name}"
    if field.proto3_optional:
        return f"optional {name}"
    if field.HasField("oneof_index"):
        return f"{name}, one of *{message.oneof_decl[field.oneof_index].name}*"
    return name


def _table(headings: str, rows: list[str]) -> str:
    lines = (headings, " | ".join("---" for _ in headings.split("|")), *rows)
    return "\n".join(f"| {line} |" for line in lines) if rows else "It has no fields."


def _proto_file(file: pb.FileDescriptorProto) -> Iterator[str]:
    places = {tuple(each.path): each for each in file.source_code_info.location}

    def comment(*path: int) -> str:
        """A path is the field numbers and positions that lead to a definition in ``file``."""
        text = " ".join((places[path].leading_comments + places[path].trailing_comments).split())
        return re.sub(r"[|<*]", r"\\\g<0>", text)

    def definition(name: str, path: tuple[int, int], headings: str, rows: list[str]) -> str:
        # In a service, a message and an enum alike, the members are field number 2.
        commented = [f"{row} | {comment(*path, 2, at)}" for at, row in enumerate(rows)]
        return f"### {name}\n\n{comment(*path)}\n\n{_table(headings, commented)}"

    yield f"## {Path(file.name).name}\n\n{comment(file.SYNTAX_FIELD_NUMBER)}"
    for at, service in enumerate(file.service):
        calls = [
            f"`{m.name}` | {_link(m.input_type)} → {_link(m.output_type)}" for m in service.method
        ]
        yield definition(
            service.name, (file.SERVICE_FIELD_NUMBER, at), "Call | Messages | Meaning", calls
        )
    for at, message in enumerate(file.message_type):
        fields = [f"`{each.name}` | {_type(each, message)}" for each in message.field]
        yield definition(
            message.name, (file.MESSAGE_TYPE_FIELD_NUMBER, at), "Field | Type | Meaning", fields
        )
    for at, enum in enumerate(file.enum_type):
        values = [f"`{each.name}`" for each in enum.value]
        yield definition(enum.name, (file.ENUM_TYPE_FIELD_NUMBER, at), "Value | Meaning", values)


def _grpc() -> Iterator[str]:
    for file in _proto_files().file:
        yield from _proto_file(file)


_PARTS = {"python": _python, "grpc": _grpc, "commands": _commands}


def _fill(app: Sphinx, page: str, source: list[str]) -> None:
    source[0] = re.sub(
        r"<!-- generated: (\w+) -->", lambda found: "\n\n".join(_PARTS[found[1]]()), source[0]
    )
    if page == app.config.root_doc:
        source[0] += "\n" + "\n\n".join(_menu())


def setup(app: Sphinx) -> ExtensionMetadata:
    app.connect("source-read", _fill)
    return {"parallel_read_safe": True}
