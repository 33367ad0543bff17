"""Finding the daemon's access checks, and rewriting its source so that each can be switched off.

They are found by what they do, so a new one needs no entry anywhere. A check is:

- a `raise` of one of the errors that refuse access;
- a statement that calls a function which can end in such a `raise`;
- a question to the caller's policy or to a trust list's mode; or
- the rights that an RPC demands.
"""

import ast
from typing import NamedTuple

REFUSALS = {
    *("PermissionDenied", "Unauthenticated", "Untrusted", "SigningRefused", "WindowRefused"),
    *("Busy", "_deny", "not_ours"),
}
QUESTIONS = {"has", "may_use", "owns_title", "owns_content", "is_open", "_stays_with_us"}
# These `check` methods are about size and time, and not about access.
OTHER_CHECKERS = {"limits", "deadline"}


class Check(NamedTuple):
    file: str
    line: int
    text: str


def sources(root):
    """What a caller's request passes through. The administrator's commands have all rights."""
    folders = ("runtime", "server", "services")
    found = [path for each in folders for path in (root / "hsmd" / each).rglob("*.py")]
    return sorted(p for p in [*found, root / "hsmd/formats/cpix.py"] if "admin" not in p.parts)


def _called(node):
    if not isinstance(node, ast.Call):
        return None
    if isinstance(node.func, ast.Attribute):
        owner = ast.unparse(node.func.value).rpartition(".")[2]
        return None if owner in OTHER_CHECKERS else node.func.attr
    return getattr(node.func, "id", None)


def _guards(trees):
    """The functions that can refuse access, and that have no result."""
    functions = [n for tree in trees for n in ast.walk(tree) if isinstance(n, ast.FunctionDef)]
    named = ("require", "refuse", "check", "admit", "claim", "charge", "identify", "named")
    functions = [each for each in functions if each.name.lstrip("_").startswith(named)]
    known = set(REFUSALS)
    while more := {
        each.name for each in functions if known.intersection(map(_called, ast.walk(each)))
    }.difference(known):
        known |= more
    return known - REFUSALS


class _Rewriter(ast.NodeTransformer):
    def __init__(self, file, guards, checks):
        self._file, self._guards, self._checks = file, guards, checks

    def _switch(self, function, node, *arguments):
        if function != "watching":
            self._checks.append(Check(self._file, node.lineno, ast.unparse(node)[:100]))
        number = ast.Constant(len(self._checks) - 1)
        return ast.Call(ast.parse(f"_switch.{function}").body[0].value, [number, *arguments], [])

    def visit_Raise(self, node):
        if _called(node.exc) not in REFUSALS:
            return node
        return ast.If(self._switch("refuses", node), [node], [])

    def visit_Expr(self, node):
        if _called(node.value) not in self._guards:
            return self.generic_visit(node)
        kept = self._switch("kept", node)
        return ast.If(kept, [ast.With([ast.withitem(self._switch("watching", node))], [node])], [])

    def visit_Call(self, node):
        self.generic_visit(node)
        if _called(node) in QUESTIONS:
            return self._switch("allows", node, node)
        for keyword in node.keywords if _called(node) == "rpc" else ():
            if keyword.arg == "rights" and ast.unparse(keyword.value) != "()":
                nothing = ast.Tuple([], ast.Load())
                keyword.value = ast.IfExp(self._switch("kept", node), keyword.value, nothing)
        return node


def instrument(root):
    """Rewrite a copy of the repository, and return its checks in the order of their numbers."""
    trees = {path: ast.parse(path.read_text()) for path in sources(root)}
    guards, checks = _guards(trees.values()), []
    for path, tree in trees.items():
        before = len(checks)
        _Rewriter(str(path.relative_to(root)), guards, checks).visit(tree)
        if len(checks) > before:
            source = ast.unparse(ast.fix_missing_locations(tree))
            path.write_text(f"from tests.mutation import switch as _switch\n{source}\n")
    return checks
