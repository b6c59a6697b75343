"""`--file` and `--package` name things on this machine. A run stores their full paths, so it resumes in any folder."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from sgc.files.s3 import is_url

PACKAGE_FILES = (".txt", ".whl")


def sources_by_path(given: Any, folder: Path | None = None) -> Any:
    """Return each file's source by the path that the code uses. A source is looked for in `folder` first."""
    pairs = list(given.items()) if isinstance(given, Mapping) else list(map(_pair, _as_list(given)))
    if not all(isinstance(each, str | os.PathLike) for pair in pairs for each in pair):
        raise ValueError("it must be a list of paths, or a dict from the code's path to a path or an s3:// URL")
    sources: dict[str, str] = {}
    for name, source in ((os.fspath(name), os.fspath(source)) for name, source in pairs):
        path = os.path.normpath(name)
        if os.path.isabs(path) or path.startswith("~") or not (name and source):
            raise ValueError(f"a worker cannot have the path {name!r}; give a relative one, as in {f'data={source}'!r}")
        full = source if is_url(source) else _full_path(source, folder)
        if sources.setdefault(path, full) != full:
            raise ValueError(f"{name!r} has two sources; give one of them another path")
    return sources or None


def with_full_paths(packages: Any, folder: Path | None = None) -> Any:
    texts = [os.fspath(each) if isinstance(each, os.PathLike) else each for each in _as_list(packages)]
    return [_full_path(each, folder) if str(each).lower().endswith(PACKAGE_FILES) else each for each in texts] or None


def _as_list(given: Any) -> list[Any]:
    if given is None:
        return []
    return list(given) if isinstance(given, list | tuple) else [given]


def _pair(entry: Any) -> tuple[Any, Any]:
    """A folder of Spark's has an equals sign in its name. So a path that exists is never split."""
    if not isinstance(entry, str | os.PathLike):
        return entry, entry
    text = os.fspath(entry)
    if is_url(text):
        bucket, _, key = text.removeprefix("s3://").strip("/").partition("/")
        return key or bucket, text
    if "=" in text and not os.path.exists(text):
        name, _, source = text.partition("=")
        return name, source
    if os.path.isabs(text) and Path(text).is_relative_to(Path.cwd()):
        return os.path.relpath(text), text
    return text, text


def _full_path(path: str, folder: Path | None) -> str:
    if folder and os.path.exists(folder / path):
        return os.path.abspath(folder / path)
    return os.path.abspath(os.path.expanduser(path))
