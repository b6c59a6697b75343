"""From the name of a model or a loss to a reference that a worker can follow."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from sgc.errors import InputError, suggestion
from sgc.files.text import read_text
from sgc.fleets.exchange import code_key
from sgc_worker.protocol import CodeRef

_MAX_SOURCE_BYTES = 4 * 2**20


class Code:
    """Each file is read once. `sources` has them by their keys."""

    def __init__(self) -> None:
        self.sources: dict[str, bytes] = {}
        self._keys: dict[Path, str] = {}

    def find(self, flag: str, text: str, built_in: Mapping[str, Any], args: dict[str, Any]) -> tuple[str, CodeRef]:
        """The name in full, and the reference."""
        file, colon, name = text.rpartition(":")
        if not colon:
            if (name := text.lower().replace("_", "-")) in built_in:
                return name, CodeRef(name, args)
            if text.endswith(".py"):
                raise InputError(f"{flag} {text} names a file alone; add the function or class, as in {text}:NAME")
            raise InputError(f"{flag} {text} is neither built in nor FILE.py:NAME; {suggestion(text, built_in)}")
        path = Path(file).expanduser()
        return f"{os.path.abspath(path)}:{name}", CodeRef(name, args, self.read(path))

    def read(self, path: Path) -> str:
        """Returns the file's key."""
        if path not in self._keys:
            source = read_text(path, _MAX_SOURCE_BYTES, "keep data out of the source").encode()
            self._keys[path] = code_key(source)
            self.sources[self._keys[path]] = source
        return self._keys[path]
