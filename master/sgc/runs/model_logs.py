"""Each model has a log in `model-logs/`, with what it printed, logged and warned of, and with its tracebacks."""

import json
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field

from sgc.messages import in_bytes
from sgc.runs.folder import RunFolder
from sgc.runs.json_lines import RowReader, append_rows
from sgc_worker.usercode.output import Line

FORMAT = 1
_BYTES_OF_A_MODEL = 10**6
_BYTES_OF_A_RUN = 64 * 10**6
_LINES_BEFORE_A_FAILURE = 20
_FAILURES = ("traceback", "error")
_SHOWN_ONCE = ("warning", *_FAILURES)
_FULL = "The log has reached its limit of {}. From here on, it keeps only a failure and the lines just before it."


class LogReader:
    def __init__(self, folder: RunFolder, model: int) -> None:
        self._rows = RowReader(folder.log_of(model), FORMAT)

    def new_lines(self) -> Iterator[Line]:
        for row in self._rows.new_rows():
            with suppress(KeyError, TypeError, ValueError):
                yield Line(int(row["step"]), row["phase"], row["kind"], str(row["text"]))


@dataclass
class _Log:
    last_steps: dict[str, int] = field(default_factory=dict)
    """Earlier attempts have logged each phase up to this step. A resume may take those steps again."""
    shown: set[str] = field(default_factory=set)
    size_bytes: int = 0
    is_full: bool = False

    def has(self, line: Line) -> bool:
        if line.phase == "item":  # No item runs again once its lines are here.
            return False
        if line.kind in _SHOWN_ONCE:
            return line.text in self.shown
        return line.step <= self.last_steps.get(line.phase, -1)

    def count(self, lines: list[Line]) -> list[Line]:
        """Note that these lines are in the log, and return them."""
        self.size_bytes += sum(map(_stored_bytes, lines))
        self.shown.update(line.text for line in lines if line.kind in _SHOWN_ONCE)
        return lines


class ModelLogs:
    def __init__(self, folder: RunFolder, models: int) -> None:
        self._folder = folder
        self._limit_bytes = min(_BYTES_OF_A_MODEL, _BYTES_OF_A_RUN // models)
        self._full = _FULL.format(in_bytes(self._limit_bytes))
        self._logs: dict[int, _Log] = {}

    def add(self, model: int, lines: Sequence[Line]) -> None:
        """Add the lines of one segment or one step. Only one thread at a time may call this."""
        if model not in self._logs:
            self._logs[model] = self._open(model)
        log = self._logs[model]
        kept = []
        left_out: list[Line] = []
        for line in lines:
            if log.has(line):
                continue
            if line.kind in _FAILURES:
                # Failures get as much room again. Only a validation that fails anew each time could fill that.
                if log.size_bytes < 2 * self._limit_bytes or line.kind == "error":
                    kept += log.count([*left_out[-_LINES_BEFORE_A_FAILURE:], line])
                left_out.clear()
            elif not log.is_full and log.size_bytes + _stored_bytes(line) <= self._limit_bytes:
                kept += log.count([line])
            else:
                if not log.is_full:
                    kept.append(line._replace(kind="cut", text=self._full))
                log.is_full = True
                left_out.append(line)
        if kept:
            self._folder.model_logs.mkdir(exist_ok=True)
            append_rows(self._folder.log_of(model), (line._asdict() for line in kept), FORMAT)

    def _open(self, model: int) -> _Log:
        log = _Log()
        for line in log.count(list(LogReader(self._folder, model).new_lines())):
            log.is_full |= line.text == self._full
            if line.kind not in _FAILURES:
                log.last_steps[line.phase] = max(line.step, log.last_steps.get(line.phase, -1))
        return log


def _stored_bytes(line: Line) -> int:
    return line.size + len(json.dumps(line.text)) - len(line.text)
