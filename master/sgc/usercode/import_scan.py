"""This module reads a source file to find what it imports, and from which folders."""

import ast
import os
import pathlib
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

ANY = "?"
"""This ends the name of a module that is computed at run time, as in `import_module(f"models.{name}")`."""
_NEVER_RUN = ("__name__ == '__main__'", "'__main__' == __name__", "TYPE_CHECKING", "typing.TYPE_CHECKING")
_PATH_TOOLS = vars(os.path) | {"os": os, "path": os.path, "osp": os.path, "pathlib": pathlib, "Path": Path, "str": str}


class Import(NamedTuple):
    level: int
    """This is the number of leading dots."""
    parts: list[str]


class Imports:
    """These are the imports of one file.

    A file that does not parse has none, and importing it will report the error.
    """

    def __init__(self, source: bytes) -> None:
        self._nodes: list[ast.AST] = []
        with suppress(SyntaxError, ValueError, RecursionError, MemoryError):
            self._nodes = list(_that_may_run(ast.parse(source)))
        assignments = (node for node in self._nodes if isinstance(node, ast.Assign))
        self._assigned = {
            target.id: node.value for node in assignments for target in node.targets if isinstance(target, ast.Name)
        }

    def __iter__(self) -> Iterator[Import]:
        for node in self._nodes:
            if isinstance(node, ast.Import):
                yield from (Import(0, name.name.split(".")) for name in node.names)
            elif isinstance(node, ast.ImportFrom):
                base = node.module.split(".") if node.module else []
                yield from (Import(node.level, [*base, name.name]) for name in node.names)
        for call in self._calls("import_module", "importlib.import_module", "__import__"):
            name, *package = map(_spelt, (*call.args[:2], *(keyword.value for keyword in call.keywords)))
            if name.startswith("."):
                name = "".join(package[:1]) + name
            parts = name.lstrip(".").split(".")
            level = len(name) - len(name.lstrip("."))
            if ANY in name:
                parts = [*name.lstrip(".").partition(ANY)[0].split(".")[:-1], ANY]
            if all(part == ANY or part.isidentifier() for part in parts) and (level or parts != [ANY]):
                yield Import(level, parts)

    def exported(self) -> list[str]:
        """Return the names in `__all__`."""
        elements = getattr(self._assigned.get("__all__"), "elts", ())
        return [name for name in map(_spelt, elements) if name != ANY]

    def added_folders(self, file: Path, method: str) -> list[Path]:
        """Return the folders that the file passes to this method of `sys.path`.

        Only those expressions are evaluated, with the names that they use.
        """
        assigned = self._assigned

        class Scope(dict[str, Any]):
            def __missing__(self, name: str) -> Any:
                if name in assigned:
                    return value_of(assigned[name])
                return _PATH_TOOLS[name]

        def value_of(node: ast.expr) -> Any:
            scope = Scope(__file__=os.path.abspath(file))
            return eval(compile(ast.Expression(node), str(file), "eval"), {"__builtins__": {}}, scope)

        folders = []
        for call in self._calls(f"sys.path.{method}"):
            with suppress(Exception):  # If a module is then missing, its import says so.
                folders.append(Path(os.path.abspath(value_of(call.args[-1]))))
        return folders

    def _calls(self, *names: str) -> Iterator[ast.Call]:
        calls = (node for node in self._nodes if isinstance(node, ast.Call) and node.args)
        return (call for call in calls if _dotted(call.func) in names)


def _that_may_run(tree: ast.AST) -> Iterator[ast.AST]:
    waiting = [tree]
    while waiting:
        node = waiting.pop()
        yield node
        if isinstance(node, ast.If) and ast.unparse(node.test) in _NEVER_RUN:
            waiting += reversed(node.orelse)
        else:
            waiting += reversed(list(ast.iter_child_nodes(node)))


def _dotted(node: ast.expr) -> str:
    if isinstance(node, ast.Attribute):
        return f"{_dotted(node.value)}.{node.attr}"
    return getattr(node, "id", ANY)


def _spelt(node: ast.expr) -> str:
    """Return an expression's text, with `ANY` for each computed part. The file's own package is left out."""
    if isinstance(node, ast.FormattedValue):
        return _spelt(node.value)
    if _dotted(node) in ("__package__", "__name__"):
        return ""
    if isinstance(node, ast.JoinedStr):
        return "".join(map(_spelt, node.values))
    if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add):
        return _spelt(node.left) + _spelt(node.right)
    if isinstance(node, ast.Constant) and isinstance(node.value, str):
        return node.value
    return ANY
