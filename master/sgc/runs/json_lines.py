"""These files only grow. The first line holds the format, and each other line is a JSON object."""

import json
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

from sgc.errors import later_format

_encode = json.JSONEncoder(separators=(",", ":"), allow_nan=False).encode


def append_rows(path: Path, rows: Iterable[Mapping[str, Any]], version: int) -> None:
    """Write the rows at once, so that a killed master leaves all of them or none."""
    text = "".join(f"{_encode(row)}\n" for row in rows)
    if not text:
        return
    with path.open("a+b") as file:
        if not file.tell():
            text = f"{_encode({'format': version})}\n{text}"
        else:
            file.seek(-1, 2)
            if file.read(1) != b"\n":
                text = f"\n{text}"
        file.write(text.encode())


class RowReader:
    """Each call of `new_rows` goes on where the last one ended."""

    def __init__(self, path: Path, version: int) -> None:
        self._path = path
        self._version = version
        self._offset = 0

    def new_rows(self) -> Iterator[dict[str, Any]]:
        """A damaged line is skipped, and a missing file has no rows. `contents.json` names both."""
        if not self._path.exists():
            return
        with self._path.open("rb") as file:
            file.seek(self._offset)
            for line in file:
                if not line.endswith(b"\n"):
                    return
                self._offset += len(line)
                row = _parsed(line)
                if "format" not in row:
                    yield row
                elif row["format"] != self._version:
                    raise later_format(self._path, self._version)


def _parsed(line: bytes) -> dict[str, Any]:
    try:
        row = json.loads(line)
    except (ValueError, RecursionError):
        return {}
    return row if isinstance(row, dict) else {}
