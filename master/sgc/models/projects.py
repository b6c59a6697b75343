"""Finds the local modules that a file imports, by reading it. Nothing is run, and no other file is taken."""

import ast
import importlib.util
import os
import site
import sys
import sysconfig
from collections.abc import Iterator, Sequence
from pathlib import Path

from sgc.errors import InputError
from sgc.files.text import read_text

_MAX_FILE_BYTES, _MAX_BYTES, _MAX_FILES = 4 * 2**20, 16 * 2**20, 2000
_NEVER_LOCAL = {*sys.stdlib_module_names, "torch", "numpy", "sgc", "sgc_worker"}
_NEVER_RUN = ("__name__ == '__main__'", "'__main__' == __name__", "TYPE_CHECKING", "typing.TYPE_CHECKING")


def installed_folders() -> tuple[str, ...]:
    """Python's own, and those of installed packages. Each ends in a slash."""
    paths = [sysconfig.get_path(name) for name in ("stdlib", "platstdlib", "purelib", "platlib")]
    paths += [*site.getsitepackages(), site.getusersitepackages()]
    paths += [each for each in sys.path if each.endswith(("site-packages", "dist-packages"))]
    return tuple({os.path.join(form(each), "") for each in paths for form in (os.path.abspath, os.path.realpath)})


def local_folders() -> list[str]:
    """Where this process would find modules that are not installed."""
    installed, folders = installed_folders(), dict.fromkeys(map(os.path.abspath, ["", *sys.path]))
    return [each for each in folders if os.path.isdir(each) and not f"{each}/".startswith(installed)]


def read_source(path: Path) -> bytes:
    return read_text(path, _MAX_FILE_BYTES, "keep data out of the source").encode()


def lone_name(path: Path) -> str:
    """The name of its module, where a file is sent alone."""
    return "model" if path.stem == "__init__" else path.stem.replace(".", "_")


class Project:
    """`files` are by their paths below the folder that they are imported from, and `module` names the first."""

    def __init__(self, path: Path, folders: Sequence[str]) -> None:
        """Imports are looked for beside the file, above its package, and then in `folders`."""
        self._first = path
        self.files: dict[str, bytes] = {}
        self.packages: set[str] = set()
        """What it imports that is neither local nor part of Python."""
        self.folders: list[str] = []
        """Those of `folders` in which something was found."""
        root = (path := Path(os.path.abspath(path))).parent
        while (root / "__init__.py").is_file() and root.name.isidentifier():
            root = root.parent
        self._near, self._far = [path.parent, root], [Path(each) for each in folders]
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
            self.files[name] = source = read_source(path)
            if len(self.files) > _MAX_FILES or sum(map(len, self.files.values())) > _MAX_BYTES:
                raise InputError(
                    f"{self._first} imports over {_MAX_FILES:,} local files or {_MAX_BYTES >> 20} MiB of them; "
                    "install the larger part as a package, and add it to layers/pytorch/requirements.txt"
                )
            for level, parts in _imports(source):
                if level:
                    self._find(root, name.split("/")[:-level] + parts)
                elif parts[0] not in _NEVER_LOCAL:
                    self._follow(parts)
                elif parts[0] not in sys.stdlib_module_names:
                    self.packages.add(parts[0])

    def _follow(self, parts: list[str]) -> None:
        if (root := find_root(parts[0], [*self._near, *self._far], apart_from=self._first)) is None:
            self.packages.add(parts[0])
            return
        if root not in self._near:
            self.folders.append(str(root))
        self._find(root, parts)

    def _find(self, root: Path, parts: list[str]) -> None:
        """Every module on the way. The last name may be something inside the one before it."""
        for count in range(1, len(parts) + 1):
            base = "/".join(parts[:count])
            if name := next((each for each in (f"{base}/__init__.py", f"{base}.py") if (root / each).is_file()), None):
                self._waiting.append((root, name, root / name))


def find_root(name: str, roots: Sequence[Path], apart_from: Path | None = None) -> Path | None:
    """The folder that a top-level module is local to. One with no `__init__.py` gives way to an installed one."""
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
    places = [spec.origin or "", *(spec.submodule_search_locations or ())] if spec else []
    return any(each.startswith(installed_folders()) for each in places)


def _imports(source: bytes) -> Iterator[tuple[int, list[str]]]:
    """Each with its number of leading dots. A file that does not parse is for its import to report."""
    try:
        waiting: list[ast.AST] = [ast.parse(source)]
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        return
    while waiting:
        node = waiting.pop()
        if isinstance(node, ast.Import):
            yield from ((0, each.name.split(".")) for each in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from ((node.level, [*filter(None, (node.module or "").split(".")), each.name]) for each in node.names)
        elif isinstance(node, ast.If) and ast.unparse(node.test) in _NEVER_RUN:
            waiting += node.orelse
        elif not isinstance(node, ast.expr):
            waiting += ast.iter_child_nodes(node)
