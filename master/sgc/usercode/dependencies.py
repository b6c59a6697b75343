"""This module finds the files that the user's code reads. A local run would hide that Lambda lacks them."""

import functools
import os
import sys
import threading
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from types import FrameType
from typing import Any, NamedTuple
from unittest import mock

import safetensors.torch

from sgc.machine import hub_cache, torch_cache
from sgc.usercode.local_modules import installed_folders
from sgc.usercode.running import reads_a_file
from sgc_worker.usercode import importer
from sgc_worker.usercode.user_errors import users_file

_ON_ANY_MACHINE = ("/proc/", "/sys/", "/dev/", "/etc/", "/usr/share/zoneinfo/")

_MOUNTED = ("/mnt/", "/opt/")
"""Lambda puts EFS and layers here."""
_watching = threading.local()


class Watched(NamedTuple):
    warnings: list[str]
    """These are about files that workers on Lambda lack."""
    cached: set[str]
    """The code has opened these files in the caches of pretrained models."""


class _Reads:
    def __init__(self) -> None:
        self.when_built: list[tuple[str, str]] = []
        self.when_run: list[tuple[str, str]] = []
        self._written: set[str] = set()
        self._harmless = (*installed_folders(), *_ON_ANY_MACHINE)

    def note(self, file: object, flags: int, caller: FrameType | None) -> None:
        if not isinstance(file, str | bytes | os.PathLike):
            return
        place = _users_place(caller)
        if not place:
            return
        path = os.path.abspath(os.fsdecode(file))
        if flags & os.O_ACCMODE != os.O_RDONLY:
            self._written.add(path)
        elif _is_the_hub_s_own(path, caller):
            return
        elif not (path.startswith(self._harmless) or path.endswith((".py", ".pyc")) or path in self._written):
            line, running = place
            reads = self.when_run if running else self.when_built
            if os.path.isfile(path):
                reads.append((line, path))


def _is_the_hub_s_own(path: str, frame: FrameType | None) -> bool:
    """The hub's library reads a token and settings, which no worker needs or may get."""
    while frame and not str(frame.f_globals.get("__name__")).startswith("huggingface_hub."):
        frame = frame.f_back
    return bool(frame) and not Path(path).is_relative_to(hub_cache())


def _users_place(frame: FrameType | None) -> tuple[str, bool] | None:
    """Return the user's line that led here, and whether a model is running.

    The result is None if a library's import or `sgc` itself led here.
    """
    place = None
    running = False
    while frame and not str(frame.f_globals.get("__name__")).startswith("sgc."):
        file = users_file(frame.f_code.co_filename)
        if place is None and file:
            place = f"{file}, line {frame.f_lineno},"
        elif place is None and frame.f_code.co_filename.startswith("<frozen importlib"):
            return None
        running = running or frame.f_globals.get("__name__") == "torch.nn.modules.module"
        frame = frame.f_back
    running |= bool(frame and frame.f_code.co_name in ("loss", "backward"))
    if not place:
        return None
    return place, running


def _audit(event: str, arguments: tuple[Any, ...]) -> None:
    if event == "open":
        reads = getattr(_watching, "reads", None)
        if reads:
            reads.note(arguments[0], arguments[2], sys._getframe().f_back)


@functools.cache
def _listen() -> None:
    """Install the audit hook once, because it cannot be removed. It does nothing outside `watching_files`."""
    sys.addaudithook(_audit)


@contextmanager
def watching_files(named: Mapping[str, str] | None, *, strictly: bool) -> Iterator[Watched]:
    """Yield what the block finds, which is filled at its end. Workers get the files that the user has `named`.

    `strictly` refuses code that reads one while it is built, unless a worker on Lambda may have that file too.
    """
    safe_open = safetensors.safe_open
    watched = Watched([], set())

    def audited(file: Any, *arguments: Any, **keywords: Any) -> Any:  # It opens its file outside Python.
        reads.note(file, os.O_RDONLY, sys._getframe().f_back)
        return safe_open(file, *arguments, **keywords)

    _listen()
    if named:  # A module may have read one of them in an earlier run of this process.
        importer.forget_files()
    reads = _Reads()
    _watching.reads = reads
    try:
        with mock.patch.object(safetensors.torch, "safe_open", audited):
            yield watched
    finally:
        _watching.reads = None
    if reads.when_built:
        importer.forget_files()  # Otherwise, a second try in this process would not see the read.
    caches = (hub_cache(), torch_cache())
    sent = [*caches, *(Path(os.path.abspath(path)) for path in named or ())]
    for found in (reads.when_built, reads.when_run):
        watched.cached.update(path for _, path in found if any(map(Path(path).is_relative_to, caches)))
        found[:] = [(place, path) for place, path in found if not any(map(Path(path).is_relative_to, sent))]
    for place, path in reads.when_built:
        if strictly and not path.startswith(_MOUNTED):
            raise reads_a_file(place, path)
    for when, found in (("is built", reads.when_built), ("runs", reads.when_run)):
        for place, path in found[:1]:
            watched.warnings.append(f"{place} reads {path} as it {when}, which workers on Lambda lack without --file.")
