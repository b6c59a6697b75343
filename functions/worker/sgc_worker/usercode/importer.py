"""This module loads the user's code from its key in the store. The key's suffix says what it holds.

.py       one file
.zip      several, by their module names
.pickle   a function, a class or another callable, from the master's Python
.module   likewise, a `PrebuiltModule`

Files are unpacked, and imported as a package named after their content. Their imports of each other are
redirected into that package. So two projects, or two versions of one, can be loaded side by side, and none is
confused with a module that the process has already.

Only what the master of this run has pickled is ever unpickled.
"""

import builtins
import functools
import importlib
import io
import operator
import os
import pickle
import sys
import tempfile
import zipfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from importlib.util import module_from_spec, resolve_name
from pathlib import Path
from types import ModuleType
from typing import Any

import xxhash

from sgc_worker.usercode import user_errors
from sgc_worker.usercode.user_errors import USER_ERRORS, USER_PACKAGE_PREFIX
from sgc_worker.wire import frames
from sgc_worker.wire.protocol import CodeRef

ReadSource = Callable[[str], bytes]

_pickled_modules: set[str] = set()
_local_names: dict[str, set[str]] = {}
"""Each package's files import each other by these top-level names."""


def resolve(ref: CodeRef, read: ReadSource, model: object = None) -> Callable[..., Any]:
    """A file runs once in a process. A pickle is loaded afresh every time, and may name parts of `model`."""
    assert ref.source is not None
    is_pickled = ref.suffix in ("pickle", "module")
    if is_pickled:
        found = unpickle(read(ref.source), model)
    else:
        found = _member(_import(ref, read), ref.name)
    if not callable(found):
        raise LookupError(f"the file defines no function or class named {ref.name!r}")
    callable_: Callable[..., Any] = found
    return callable_


def namespaces(refs: Sequence[CodeRef | None]) -> dict[str, dict[str, Any]]:
    """Return the globals of the files that these references name. They must be resolved already."""
    names = dict.fromkeys(f"{_package_of(ref)}.{ref.module}" for ref in refs if ref and ref.module)
    return {f"#{index}": vars(sys.modules[name]) for index, name in enumerate(names)}


def is_users(module_name: object) -> bool:
    return isinstance(module_name, str) and (
        module_name.startswith(USER_PACKAGE_PREFIX) or module_name in _pickled_modules
    )


def forget_files() -> dict[str, ModuleType]:
    """Make the user's files run again when they are next resolved, and return the modules that were dropped."""
    return {name: sys.modules.pop(name) for name in list(sys.modules) if name.startswith(USER_PACKAGE_PREFIX)}


@contextmanager
def afresh(refs: Sequence[CodeRef | None], read: ReadSource) -> Iterator[None]:
    """In this block the files' globals are as a new worker finds them, unless a file cannot run twice."""
    loaded = forget_files()
    try:
        for ref in refs:
            if ref and ref.module:
                resolve(ref, read)
    except USER_ERRORS:
        sys.modules.update(loaded)
    try:
        yield
    finally:
        forget_files()
        sys.modules.update(loaded)


def _member(module: ModuleType, name: str) -> object:
    """`name` may have dots, as a class method's has."""
    try:
        return operator.attrgetter(name)(module)
    except AttributeError:
        return None


def unpickle(data: bytes, model: object = None) -> object:
    class Linker(pickle.Unpickler):
        def persistent_load(self, name: str) -> object:
            if name:
                return operator.attrgetter(name)(model)
            return model

    header, (pickled,) = frames.unpack(data)
    user_errors.pickled_files.update(header["files"])
    _pickled_modules.update(header["modules"])
    # A local worker shares the master's disk, but not what the user's program has added to its path.
    sys.path += [folder for folder in header["folders"] if folder not in sys.path and os.path.isdir(folder)]
    return Linker(io.BytesIO(pickled)).load()


def _package_of(ref: CodeRef) -> str:
    """A lone file's key says nothing of its name."""
    content = f"{ref.source} {ref.module if ref.suffix == 'py' else ''}"
    return USER_PACKAGE_PREFIX + xxhash.xxh3_64_hexdigest(content.encode())


def _import(ref: CodeRef, read: ReadSource) -> ModuleType:
    assert ref.source is not None
    package = _package_of(ref)
    if package not in sys.modules:
        folder = scratch_folder() / package
        folder.mkdir(parents=True, exist_ok=True)
        if ref.suffix == "py":
            (folder / f"{ref.module}.py").write_bytes(read(ref.source))
        else:
            zipfile.ZipFile(io.BytesIO(read(ref.source))).extractall(folder)
            _local_names[package] = {path.name.removesuffix(".py") for path in folder.iterdir()}
        spec = ModuleSpec(package, None, is_package=True)
        spec.submodule_search_locations = [str(folder)]
        sys.modules[package] = module_from_spec(spec)
        if _Finder not in sys.meta_path:
            sys.meta_path.insert(0, _Finder)
    return importlib.import_module(f"{package}.{ref.module}")


def scratch_folder() -> Path:
    return Path(_scratch().name)


@functools.cache
def _scratch() -> tempfile.TemporaryDirectory[str]:
    """A local worker is killed without a chance to tidy, so its master names a folder that it will remove."""
    folder = os.environ.get("SGC_CODE")
    if folder:
        os.mkdir(folder, 0o700)
    return tempfile.TemporaryDirectory(prefix="sgc-code-", dir=folder)


class _Finder:
    @staticmethod
    def find_spec(name: str, path: Sequence[str] | None, target: ModuleType | None = None) -> ModuleSpec | None:
        if name.partition(".")[0] not in _local_names:
            return None
        spec = PathFinder.find_spec(name, path)
        if not spec:
            return None
        if isinstance(spec.loader, SourceFileLoader):
            spec.loader = _Loader(name, spec.loader.path)
        return spec


class _Loader(SourceFileLoader):
    def exec_module(self, module: ModuleType) -> None:
        importer = functools.partial(_import_within, self.name.partition(".")[0])
        vars(module)["__builtins__"] = vars(builtins) | {"__import__": importer}
        super().exec_module(module)


class _Importlib(ModuleType):
    """A project gets this in place of `importlib`, which would not find its modules by their own names."""

    def __init__(self, package: str) -> None:
        super().__init__("importlib")
        self._package = package

    def __getattr__(self, name: str) -> Any:
        return getattr(importlib, name)

    def import_module(self, name: str, package: str | None = None) -> ModuleType:
        name = resolve_name(name, package)
        is_local = name.partition(".")[0] in _local_names[self._package]
        return importlib.import_module(f"{self._package}.{name}" if is_local else name)


def _import_within(
    package: str, name: str, scope: Any = None, local: Any = None, fromlist: Sequence[str] = (), level: int = 0
) -> ModuleType:
    top = name.partition(".")[0]
    if level or top not in _local_names[package]:
        module = builtins.__import__(name, scope, local, fromlist, level)
        if module is importlib:
            return _Importlib(package)
        return module
    module = builtins.__import__(f"{package}.{name}", scope, local, fromlist)
    if fromlist:
        return module
    return sys.modules[f"{package}.{top}"]
