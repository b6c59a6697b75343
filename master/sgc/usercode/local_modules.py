"""This module finds the local modules that a file imports, directly or indirectly. No other file is sent to workers."""

import ast
import importlib.util
import os
import pathlib
import re
import site
import sys
import sysconfig
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

from sgc.errors import InputError
from sgc.files.text import read_text

_MAX_FILE_BYTES = 4 * 2**20
_MAX_BYTES = 16 * 2**20
_MAX_FILES = 2000
_NEVER_LOCAL = {*sys.stdlib_module_names, "torch", "numpy", "sgc", "sgc_worker"}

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


def installed_folders() -> tuple[str, ...]:
    """Return the folders of the standard library and of installed packages. Each path ends in a slash."""
    paths = [sysconfig.get_path(name) for name in ("stdlib", "platstdlib", "purelib", "platlib")]
    paths += [*site.getsitepackages(), site.getusersitepackages()]
    paths += [each for each in sys.path if each.endswith(("site-packages", "dist-packages"))]
    return tuple({os.path.join(form(path), "") for path in paths for form in (os.path.abspath, os.path.realpath)})


def installed_by_target() -> dict[str, str]:
    """Return the packages that `pip install --target` has put on the path, each with the folder that holds it."""
    found: dict[str, str] = {}
    for folder in local_folders():
        for record in Path(folder).glob("*.dist-info/RECORD"):
            with suppress(OSError):
                tops = {re.split(r"[/.,]", line)[0] for line in record.read_text(errors="replace").splitlines()}
                found |= dict.fromkeys(filter(str.isidentifier, tops - {"bin", "__pycache__"}), folder)
    return found


def local_folders() -> list[str]:
    """Return the folders in which this process would find modules that are not installed."""
    return [each for each in dict.fromkeys(map(os.path.abspath, ["", *sys.path])) if _is_local(each)]


def _is_local(folder: str | Path) -> bool:
    return os.path.isdir(folder) and not f"{folder}/".startswith(installed_folders())


def read_source(path: Path) -> bytes:
    return read_text(path, _MAX_FILE_BYTES, "keep data out of the source").encode()


def lone_name(path: Path) -> str:
    """Return the module name of a file that is sent alone."""
    if path.stem == "__init__":
        return "model"
    return path.stem.replace(".", "_")


class ImportGraph:
    """The graph holds the local files that one file needs.

    `files` is keyed by path, relative to the folder that a file is imported from. `module` names the first file.
    """

    def __init__(self, path: Path, folders: Sequence[str]) -> None:
        """Imports are searched for beside the file and above its package, in its own `sys.path`, and in `folders`."""
        self._first = path
        self.files: dict[str, bytes] = {}
        self.packages: set[str] = set()
        """The file imports these packages, which are neither local nor part of Python."""
        self.folders: list[str] = []
        """Modules were found in these other folders."""
        path = Path(os.path.abspath(path))
        root = path.parent
        while (root / "__init__.py").is_file() and root.name.isidentifier():
            root = root.parent
        self._near = [path.parent, root]
        self._searched = [*self._near, *map(Path, folders)]
        parts = [*path.parent.relative_to(root).parts, path.stem.replace(".", "_")]
        self._waiting = [(root, "/".join(parts) + ".py", self._first)]
        self._read_all()
        if len(self.files) > 1:  # Python would run its packages' own files first.
            self._find(root, parts[:-1])
            self._read_all()
        self.module = ".".join(parts[:-1] if parts[1:] and parts[-1] == "__init__" else parts)
        self.source = next(iter(self.files.values()))
        self.alone = lone_name(path)

    def _read_all(self) -> None:
        while self._waiting:
            root, name, path = self._waiting.pop()
            if name in self.files:
                continue
            source = read_source(path)
            self.files[name] = source
            if len(self.files) > _MAX_FILES or sum(map(len, self.files.values())) > _MAX_BYTES:
                raise InputError(
                    f"{self._first} imports over {_MAX_FILES:,} local files or {_MAX_BYTES >> 20} MiB of them",
                    remedy="install the larger part as a package",
                )
            imports = Imports(source)
            self._add_folders(imports, path)
            for level, parts in imports:
                if level:
                    self._find(root, name.split("/")[:-level] + parts)
                elif parts[0] not in _NEVER_LOCAL:
                    self._follow(parts)
                elif parts[0] not in sys.stdlib_module_names:
                    self.packages.add(parts[0])

    def _add_folders(self, imports: Imports, path: Path) -> None:
        for folder in filter(_is_local, imports.added_folders(path, "insert")):
            self._searched.insert(0, folder)
        self._searched += filter(_is_local, imports.added_folders(path, "append"))

    def _follow(self, parts: list[str]) -> None:
        root = find_root(parts[0], self._searched, apart_from=self._first)
        if root is None:
            self.packages.add(parts[0])
            return
        if root not in self._near:
            self.folders.append(str(root))
        self._find(root, parts)

    def _find(self, root: Path, parts: list[str]) -> None:
        """Find every module along a dotted name. The last part may be an attribute of the module before it."""
        if len(parts) > 1 and parts[-1] in ("*", ANY):
            for member in _members(root.joinpath(*parts[:-1]), every=parts[-1] == ANY):
                self._find(root, [*parts[:-1], member])
        for count in range(1, len(parts) + 1):
            base = "/".join(parts[:count])
            name = next((each for each in (f"{base}/__init__.py", f"{base}.py") if (root / each).is_file()), None)
            if name:
                self._waiting.append((root, name, root / name))


def _members(package: Path, *, every: bool) -> list[str]:
    """Return all modules of a package, or those that `import *` imports."""
    if every:
        names = [each.name.removesuffix(".py") for each in package.glob("*")]
    else:
        init = package / "__init__.py"
        names = []
        if init.is_file():
            names = Imports(read_source(init)).exported()
    return sorted(filter(str.isidentifier, names))


def find_root(name: str, roots: Sequence[Path], apart_from: Path | None = None) -> Path | None:
    """Return the folder of a local top-level module. An installed package outranks a folder without `__init__.py`."""
    if name in _NEVER_LOCAL:
        return None
    for root in roots:
        file = root / f"{name}.py"
        if file.is_file() and apart_from and file.samefile(apart_from) and is_installed(name):
            continue
        if file.is_file() or (root / name / "__init__.py").is_file():
            return root
    return next((root for root in roots if (root / name).is_dir() and not is_installed(name)), None)


def is_installed(name: str) -> bool:
    try:
        spec = importlib.util.find_spec(name)
    except (ImportError, ValueError):
        return False
    places = []
    if spec:
        places = [spec.origin or "", *(spec.submodule_search_locations or ())]
    return any(place.startswith(installed_folders()) for place in places)
