"""`master-log.jsonl` has the lines that a detached run would have printed on a terminal."""

import time
from collections.abc import Iterator

from sgc.runs.folder import RunFolder
from sgc.runs.json_lines import RowReader, append_rows

FORMAT = 1


class MasterLog:
    def __init__(self, folder: RunFolder) -> None:
        self._path = folder.master_log
        self._rows = RowReader(self._path, FORMAT)

    def add(self, line: str) -> None:
        append_rows(self._path, [{"time": round(time.time(), 3), "text": line}], FORMAT)

    def new_lines(self) -> Iterator[str]:
        return (str(row.get("text", "")) for row in self._rows.new_rows())
