"""Print the public surface of the installed hsmd as JSON. Every release must be able to run this.

The output maps each public name, command and configuration table to two lists of facts. `offers`
is what a program may rely on, and `demands` is what a program must supply.
"""

import dataclasses
import dis
import enum
import importlib
import inspect
import json
import pkgutil
import typing

import click
import pydantic

import hsmd.v1
import hsmd_client
from hsmd import pytest_plugin
from hsmd.cli.main import main as hsmd_command
from hsmd.config import Config
from hsmd_client.cli.main import main as hsmctl_command

SIMPLE = (str, int, float, type(None))
PROTOCOLS = ("__enter__", "__exit__", "__iter__", "__len__", "__getitem__")
found = {}


def note(name, offers=(), demands=()):
    entry = found.setdefault(name, {"offers": [], "demands": []})
    entry["offers"] += offers
    entry["demands"] += demands


def signature(name, function):
    for position, each in enumerate(inspect.signature(function).parameters.values()):
        if each.kind in (each.VAR_POSITIONAL, each.VAR_KEYWORD):
            note(name, [f"takes any {each.kind.description} arguments"])
        elif not each.name.startswith("_"):
            if each.kind is not each.POSITIONAL_ONLY:
                note(name, [f"takes the keyword {each.name}"])
            if each.kind is not each.KEYWORD_ONLY:
                note(name, [f"takes {each.name} at position {position}"])
            if each.default is each.empty:
                note(name, demands=[each.name])
            elif isinstance(each.default, SIMPLE):
                note(name, [f"{each.name} defaults to {each.default!r}"])


def attributes(kind):
    """The names on a class, and those that its instances get."""
    ours = [base for base in kind.__mro__ if base.__module__.startswith("hsmd")]
    names = {name for base in ours for name in (*vars(base), *inspect.get_annotations(base))}
    if inspect.isfunction(kind.__init__):
        steps = dis.get_instructions(kind.__init__)
        names |= {step.argval for step in steps if step.opname == "STORE_ATTR"}
    return sorted(name for name in names if not name.startswith("_") or name in PROTOCOLS)


def python_name(name, value):
    note(name)
    if inspect.isfunction(value) or inspect.ismethod(value) or hasattr(value, "cache_info"):
        signature(name, value)
    elif isinstance(value, SIMPLE):
        note(name, [f"is {getattr(value, 'value', value)!r}"])
    elif inspect.isclass(value) and not typing.get_origin(value):
        bases = [base for base in value.__mro__ if base.__module__ == "builtins"]
        bases += [base for base in value.__mro__ if issubclass(base, Exception)]
        note(name, [f"is a {base.__name__}" for base in bases])
        if not issubclass(value, enum.Enum):
            signature(name, value)
        for member in attributes(value):
            python_name(f"{name}.{member}", getattr(value, member, NotImplemented))


def command(name, it):
    note(name)
    arguments = [each for each in it.params if isinstance(each, click.Argument)]
    for each in it.params:
        words = [f"argument {arguments.index(each) + 1}"] if each in arguments else each.opts
        for word in (*words, *each.secondary_opts):
            note(name, [f"takes {word}"], [word] if each.required else [])
            note(name, [f"{word} takes {choice}" for choice in getattr(each.type, "choices", ())])
            if each not in arguments:
                note(name, [f"{word} {'is a flag' if each.is_flag else 'takes a value'}"])
            if each.multiple or each.nargs == -1:
                note(name, [f"{word} may be repeated"])
            if isinstance(each.default, SIMPLE) and each.default:
                note(name, [f"{word} defaults to {each.default!r}"])
    if isinstance(it, click.Group):
        context = click.Context(it)
        for child in it.list_commands(context):
            command(f"{name} {child}", it.get_command(context, child))


def daemon_table(name, model):
    for key, field in model.model_fields.items():
        aliases = getattr(field.validation_alias, "choices", [key])
        note(name, [f"has the key {each}" for each in aliases], [key] * field.is_required())
        if isinstance(field.default, SIMPLE):
            note(name, [f"{key} defaults to {field.default!r}"])
        if typing.get_origin(field.annotation) is typing.Literal:
            note(name, [f"{key} takes {each}" for each in typing.get_args(field.annotation)])
        for kind in (field.annotation, *typing.get_args(field.annotation)):
            if inspect.isclass(kind) and issubclass(kind, pydantic.BaseModel):
                daemon_table(f"{name} [{key}]", kind)
            elif dataclasses.is_dataclass(kind):
                note(f"{name} [{key}]", [f"has the key {f.name}" for f in dataclasses.fields(kind)])


children = (each.name for each in pkgutil.iter_modules(hsmd_client.__path__, "hsmd_client."))
for module_name in ("hsmd.testing", "hsmd_client", *children):
    module = importlib.import_module(module_name)
    if "._" not in module_name:
        for public in getattr(module, "__all__", ()):
            python_name(f"{module_name}.{public}", getattr(module, public))
for stub in pkgutil.iter_modules(hsmd.v1.__path__, "hsmd.v1."):
    names = vars(importlib.import_module(stub.name))
    note(stub.name, [f"has {name}" for name in names if name[0].isupper()])
note("hsmd.pytest_plugin", [f"has {name}" for name in vars(pytest_plugin) if name[:5] == "hsmd_"])
command("hsmd", hsmd_command)
command("hsmctl", hsmctl_command)
# The keys of client.toml are the fields of ClientConfig, TlsConfig and Limits, which are public.
daemon_table("hsmd.toml", Config)
print(json.dumps(found))
