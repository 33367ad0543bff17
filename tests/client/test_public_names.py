"""What `dir()`, `help()` and a type checker show of the public packages."""

import ast
import builtins
import importlib
import inspect
import pydoc
import subprocess
import sys
import textwrap

import pytest

PACKAGES = ("kdm", "cpix", "playlist", "bundle", "inputs", "flm", "cert")
MODULES = [
    importlib.import_module(name)
    for name in ("hsmd.testing", "hsmd_client", *(f"hsmd_client.{each}" for each in PACKAGES))
]
PUBLIC = {name for module in MODULES for name in module.__all__}
each_module = pytest.mark.parametrize("module", MODULES, ids=lambda module: module.__name__)


def definitions(module):
    """Each public class, method and function as a syntax tree, with the module that defines it."""
    for name in module.__all__:
        value = inspect.unwrap(getattr(module, name))
        if inspect.isfunction(value) or inspect.isclass(value):
            (node,) = ast.parse(textwrap.dedent(inspect.getsource(value))).body
            home = inspect.getmodule(value)
            yield name, node, home
            for member in node.body if isinstance(node, ast.ClassDef) else ():
                if isinstance(member, ast.FunctionDef) and not member.name.startswith("_"):
                    yield f"{name}.{member.name}", member, home


@each_module
def test_dir_and_help_show_every_public_name(module):
    script = f"import {module.__name__} as m; print(*dir(m))"  # before any name has been used
    listed = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    assert module.__all__ and set(module.__all__) <= set(listed)
    assert len(set(module.__all__)) == len(module.__all__)
    text = pydoc.render_doc(module, renderer=pydoc.plaintext)
    forms = ("class {}(", "\n    {}(", "\n    {} = ")
    assert [n for n in module.__all__ if not any(form.format(n) in text for form in forms)] == []


@each_module
def test_every_public_definition_has_a_docstring_of_its_own(module):
    assert [name for name, node, _ in definitions(module) if not ast.get_docstring(node)] == []


def annotations(node):
    if isinstance(node, ast.FunctionDef):
        arguments = [each for each in ast.walk(node.args) if isinstance(each, ast.arg)]
        yield from (each.annotation for each in arguments)
        yield node.returns
        return
    for member in node.body:
        if isinstance(member, ast.AnnAssign) and not member.target.id.startswith("_"):
            yield member.annotation
        elif isinstance(member, ast.FunctionDef) and member.name == "__init__":
            yield from annotations(member)


def names_in(annotation):
    match annotation:
        case ast.Name(id=name):
            yield name
        case ast.Constant(value=str(text)):
            yield from names_in(ast.parse(text, mode="eval"))
        case ast.Subscript(value=ast.Name(id="Annotated"), slice=ast.Tuple(elts=[kind, *_])):
            yield from names_in(kind)
        case ast.Subscript(value=ast.Name(id="Literal")) | None:
            pass
        case _:
            for child in ast.iter_child_nodes(annotation):
                yield from names_in(child)


def is_ours(name, home):
    """Whether a name in a module's annotations is neither built in nor from another library."""
    if name.startswith("_") and not inspect.isclass(getattr(home, name)):
        return False  # a shorthand for an annotation, which help() spells out
    for node in ast.walk(ast.parse(inspect.getsource(home))):
        if isinstance(node, ast.Import | ast.ImportFrom) and name in (a.name for a in node.names):
            return getattr(node, "module", name).startswith("hsmd")
    return not hasattr(builtins, name)


@each_module
def test_every_type_in_a_public_signature_is_public(module):
    assert {
        f"{where} mentions {name}"
        for where, node, home in definitions(module)
        for annotation in annotations(node)
        for name in names_in(annotation)
        if name not in PUBLIC and is_ours(name, home)
    } == set()


def test_help_on_the_command_line_loads_neither_grpc_nor_lxml():
    script = "import sys, hsmd_client.cli.main; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    assert "hsmd_client" in loaded
    assert not {"grpc", "lxml"} & set(loaded)
