"""A worker captures what the user's code prints, logs and warns, so that it can return that with its result.

The code that runs a model says where it is with `at`. Output at any other time repeats earlier output, and is dropped.
"""

import io
import logging
import sys
import warnings
from collections import Counter, deque
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any, Literal, NamedTuple

from sgc_worker.usercode.user_errors import traceback_of, with_users_names

Phase = Literal["build", "training", "validation", "item"]
Kind = Literal["stdout", "stderr", "warning", "traceback", "error", "cut"]

LONGEST_LINE = 2000
_LINE_OVERHEAD = 64
_MOST_COMPARED_LINES = 1000
_NO_DEBUGGER = "breakpoint() was skipped, because a worker has no terminal. Train with --debug to stop here."


class Line(NamedTuple):
    """The model had taken `step` steps when it wrote this. Only a traceback has several lines of text.

    In the phase "item", `step` is the number of an item or of a trial.
    """

    step: int
    phase: Phase
    kind: Kind
    text: str

    @property
    def size(self) -> int:
        return len(self.text) + _LINE_OVERHEAD


class Capture:
    """Of too much output, a capture keeps the beginning and the end."""

    def __init__(self, most_characters: int) -> None:
        self._room = most_characters // 2
        self._place: tuple[int, Phase] | None = None
        self._last_place: tuple[int, Phase] = (0, "build")
        self._unfinished: dict[Kind, str] = {}
        self._last_cut: Line | None = None
        self._of_earlier_passes: Counter[int] = Counter()
        self._of_this_pass: Counter[int] | None = None
        self._clear()

    def move_to(self, place: tuple[int, Phase] | None) -> None:
        while self._unfinished:
            self._add_printed(*self._unfinished.popitem())
        self._place = place
        self._last_place = place or self._last_place

    def add_traceback(self, text: str) -> None:
        """A traceback is kept even during a pause, as when a model's state cannot be saved."""
        self.move_to(self._last_place)
        self.add("traceback", text)

    def write(self, kind: Kind, text: str) -> None:
        if self._place is None:
            return
        *lines, rest = (self._unfinished.pop(kind, "") + text).split("\n")
        for line in lines:
            self._add_printed(kind, line)
        if rest:
            self._unfinished[kind] = _as_shown(rest)[: LONGEST_LINE + 1]

    def begin_pass(self) -> None:
        """One step may take several forward passes. What an earlier pass has printed is not kept again."""
        self.move_to(self._place)
        self._of_earlier_passes |= self._of_this_pass or Counter()
        self._of_this_pass = Counter()

    def add(self, kind: Kind, text: str) -> None:
        if self._place is None:
            return
        if self._of_this_pass is not None and len(self._of_this_pass) < _MOST_COMPARED_LINES:
            key = hash((kind, text))
            self._of_this_pass[key] += 1
            if self._of_this_pass[key] <= self._of_earlier_passes[key]:
                return
        line = Line(*self._place, kind, text)
        if not self._tail and self._head_size + line.size <= self._room:
            self._head.append(line)
            self._head_size += line.size
            return
        self._tail.append(line)
        self._tail_size += line.size
        while self._tail_size > self._room and len(self._tail) > 1:
            self._last_cut = self._tail.popleft()
            self._tail_size -= self._last_cut.size
            self._cut += 1

    def take(self) -> list[Line]:
        """Return the lines so far, and forget them."""
        self.move_to(None)
        lines = self._head
        if self._last_cut:
            lines.append(self._last_cut._replace(kind="cut", text=f"{self._cut:,} lines were cut here."))
        lines += self._tail
        self._clear()
        return lines

    def _add_printed(self, kind: Kind, text: str) -> None:
        text = _as_shown(text).removesuffix("\r")
        if len(text) > LONGEST_LINE:
            text = text[:LONGEST_LINE] + " [the rest of this line was cut]"
        self.add(kind, with_users_names(text))

    def _clear(self) -> None:
        self._head: list[Line] = []
        self._tail = deque[Line]()
        self._head_size = 0
        self._tail_size = 0
        self._cut = 0
        self._last_cut = None
        self._of_earlier_passes = Counter()
        self._of_this_pass = None


def _as_shown(text: str) -> str:
    """A progress bar rewrites its line after each carriage return, so only its last state counts."""
    return text[text.rfind("\r", 0, -1) + 1 :]


_active: Capture | None = None


def at(step: int, phase: Phase) -> None:
    if _active:
        _active.move_to((step, phase))


def add(kind: Kind, text: str) -> None:
    if _active:
        _active.add(kind, text)


def write(kind: Kind, text: str) -> None:
    if _active:
        _active.write(kind, text)


def begin_pass() -> None:
    if _active:
        _active.begin_pass()


def pause() -> None:
    if _active:
        _active.move_to(None)


@contextmanager
def into(capture: Capture) -> Iterator[None]:
    """Send the block's output to this capture, if output is being captured."""
    global _active
    before = _active
    if before:
        _active = capture
    try:
        yield
    finally:
        _active = before


def muted() -> AbstractContextManager[None]:
    """Drop the output of steps that are taken a second time."""
    return into(Capture(0))


def record_failure(error: BaseException) -> None:
    if _active:
        _active.add_traceback(traceback_of(error))


class _Stream(io.TextIOBase):
    """A logging handler keeps the stream that it was made with. So each stream outlasts the captures that it feeds."""

    encoding = "utf-8"

    def __init__(self, kind: Literal["stdout", "stderr"]) -> None:
        self._kind: Kind = kind
        self._real = getattr(sys, f"__{kind}__")

    @property
    def buffer(self) -> "_Stream":
        return self

    def write(self, text: str | bytes) -> int:
        decoded = text if isinstance(text, str) else bytes(text).decode(errors="replace")
        if _active:
            _active.write(self._kind, decoded)
        else:
            self._real.write(decoded)
        return len(text)

    def fileno(self) -> int:
        return int(self._real.fileno())

    def reconfigure(self, **options: object) -> None:
        """Scripts often set an encoding or line buffering, and neither matters here."""

    def close(self) -> None:
        """The next model needs this stream too."""


_STREAMS: tuple[Any, Any] = (_Stream("stdout"), _Stream("stderr"))


@contextmanager
def capturing(most_characters: int, *, redirect: bool) -> Iterator[Capture]:
    """Without `redirect`, the model keeps the terminal, and only its tracebacks are captured."""
    global _active
    before = (sys.stdout, sys.stderr, warnings.showwarning, sys.breakpointhook)
    _active = Capture(most_characters)
    try:
        if redirect:
            sys.stdout, sys.stderr = _STREAMS
            warnings.showwarning = _show_warning
            sys.breakpointhook = _skip_breakpoint
        yield _active
    finally:
        sys.stdout, sys.stderr, warnings.showwarning, sys.breakpointhook = before
        _active = None


def repeat_warnings() -> None:
    """Python shows a warning once in each process. The call that showed it may have been lost, or another model's."""
    with warnings.catch_warnings():
        pass


def adopt_logging() -> None:
    """Send log records from INFO up to `sys.stderr`, and leave `logging.basicConfig` free to change that."""
    root = logging.getLogger()
    for handler in list(root.handlers):
        if type(handler).__module__.startswith("awslambdaric"):
            root.removeHandler(handler)
    root.setLevel(logging.INFO)
    logging.getLogger("botocore").setLevel(logging.WARNING)  # At DEBUG, it would log credentials.
    logging.lastResort = logging.StreamHandler(_STREAMS[1])
    logging.lastResort.setFormatter(logging.Formatter(logging.BASIC_FORMAT))


def _show_warning(
    message: Warning | str, category: type[Warning], filename: str, lineno: int, file: Any = None, line: Any = None
) -> None:
    if _active:
        text = f"{filename.rpartition('/')[2]}:{lineno}: {category.__name__}: {message}"
        _active.add("warning", " ".join(text[:LONGEST_LINE].split()))


def _skip_breakpoint(*arguments: object, **keywords: object) -> None:
    if _active:
        _active.add("warning", _NO_DEBUGGER)
