"""This module finds the files that the user has named, on this machine and in S3."""

import os
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from sgc.errors import InputError
from sgc.files import s3
from sgc.messages import Setting

_FILES = Setting("files")
_NOT_DATA = ("pyvenv.cfg", "conda-meta", "contents.json")
"""A subfolder with one of these and a hidden file or a `bin` is a virtual environment, or the folder of a run."""


def require_sources(files: Mapping[str, str]) -> None:
    for source in files.values():
        if not (s3.is_url(source) or os.path.isdir(source) or os.path.isfile(source)):
            raise InputError(_FILES + f" names {source}, which is no file or folder", remedy="check the path")


def are_in_place(files: Mapping[str, str]) -> bool:
    """Tell whether code on this machine finds each file without any help."""
    return all(os.path.abspath(path) == source for path, source in files.items())


def walk(source: Path, left_out: list[Path]) -> Iterator[Path]:
    """Yield a file, or the files in a folder. Hidden ones may be secrets, and so may a link that leads elsewhere."""
    if not source.is_dir():
        yield source
        return

    def refuse(error: OSError) -> None:
        raise error

    def is_wanted(path: Path) -> bool:
        is_tooling = (path / ".lock").exists() or (path / "bin").exists()
        is_refused = (
            path.name.startswith(".")
            or (path.is_symlink() and not (path.is_file() and path.resolve().is_relative_to(source.resolve())))
            or not (path.is_file() or path.is_dir())
            or (is_tooling and any((path / name).exists() for name in _NOT_DATA))
        )
        if is_refused:
            left_out.append(path)
        return not is_refused and path.name != "__pycache__"

    for folder, subfolders, names in os.walk(source, onerror=refuse):
        subfolders[:] = sorted(name for name in subfolders if is_wanted(Path(folder, name)))
        yield from filter(is_wanted, (Path(folder, name) for name in sorted(names)))


@contextmanager
def linked(files: Mapping[str, str]) -> Iterator[None]:
    """In this block, code in this process finds each file. A path whose source lies elsewhere is a symbolic link."""
    with ExitStack() as undo:
        for name, source in files.items():
            path = Path(os.path.abspath(name))
            target = s3.local_copy(source) if s3.is_url(source) else Path(source)
            if path.exists() and path.samefile(target):
                continue
            if path.is_symlink() and not path.exists():  # A killed run has left it, or it is the user's own.
                undo.callback(path.symlink_to, path.readlink())
                path.unlink()
            if path.exists():
                raise InputError(
                    _FILES + f" puts {source} at {name}, and this folder has another {name}",
                    remedy="move that away, or run from another folder",
                )
            for folder in reversed([folder for folder in path.parents if not folder.exists()]):
                folder.mkdir()
                undo.callback(_remove_if_empty, folder)
            path.symlink_to(target)
            undo.callback(path.unlink, missing_ok=True)
        yield


def _remove_if_empty(folder: Path) -> None:
    with suppress(OSError):
        folder.rmdir()
