"""Every JSON file that sgc stores has a `format` number, and a model that names its fields.

These functions write such files, and are the only ones that parse them.
"""

import functools
import json
import os
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar, cast

from pydantic import TypeAdapter, ValidationError

from sgc.errors import InputError, later_format
from sgc_worker.storage.atomic import replacing

_Model = TypeVar("_Model")


def json_file(fields: Mapping[str, Any], version: int) -> bytes:
    return (json.dumps({"format": version, **fields}, indent=2, allow_nan=False) + "\n").encode()


def write_file(path: Path, content: bytes) -> None:
    """The file gets its name only once it is whole and on disk."""
    with replacing(path) as partial, partial.open("wb") as file:
        file.write(content)
        file.flush()
        os.fsync(file.fileno())


def damaged(path: Path) -> InputError:
    if not path.exists():
        return InputError(f"{path} is missing", remedy="restore it from a copy")
    return InputError(f"{path} is damaged, or was not written by sgc", remedy="restore it from a copy")


def parse_stored(content: bytes, name: object, model: type[_Model], version: int, *keys: str) -> _Model | None:
    """Return None for content that is damaged or lacks one of `keys`. Refuse a later format than `version`."""
    try:
        fields = json.loads(content)
        is_later = fields.pop("format") > version
    except (ValueError, KeyError, TypeError, AttributeError, RecursionError):
        return None
    if is_later:
        raise later_format(name, version)
    with suppress(ValidationError):
        if all(key in fields for key in keys):
            return cast(_Model, adapter_of(cast(Any, model)).validate_python(fields))
    return None


def read_stored(path: Path, model: type[_Model], version: int, *keys: str) -> _Model:
    stored = parse_stored(path.read_bytes(), path, model, version, *keys)
    if stored is None:
        raise damaged(path)
    return stored


def write_stored(path: Path, fields: Mapping[str, Any], version: int) -> None:
    write_file(path, json_file(fields, version))


@functools.cache
def adapter_of(kind: type) -> TypeAdapter[Any]:
    return TypeAdapter(kind)
