"""`Loops` runs the resumable loops of one item, and pauses the item between two iterations when its call must end.

The next call runs the function from the top.
Each loop that has a record then skips what it has done, and restores its state.
A loop inside another one is a plain loop.

An item pauses only if that changes nothing. If a variable would be lost, the user is warned, and the item runs on.
"""

import itertools
import time
from collections.abc import Iterable, Iterator, Sequence
from types import FrameType
from typing import Any, Protocol, TypeVar

from sgc_worker.functions import generators, loop_state
from sgc_worker.functions.loop_code import LoopCode
from sgc_worker.functions.variables import Variables
from sgc_worker.wire import plain

_Element = TypeVar("_Element")
_END: Any = object()
_MOST_NAMED = 5


class Paused(BaseException):
    """The item goes on in another call. No `except Exception` in the user's code stops this."""


class Host(Protocol):
    """The loops need this much of their item."""

    own_state: list[object]
    """Every loop saves these too."""

    def should_pause(self, setup_seconds: float, iteration_seconds: float) -> bool: ...
    def cannot_pause(self, reason: str) -> None: ...
    def restore_files(self) -> None: ...


class Loops:
    def __init__(self, host: Host, earlier: Sequence[bytes]) -> None:
        """`earlier` are the `records` of the item's last call."""
        self.records: list[bytes] = []
        """Each loop that has ended has one, and so has the one that has paused."""
        self.has_paused = False
        self._host = host
        self._earlier = earlier
        self._began_at = time.monotonic()
        self._is_inside = False
        self._can_pause = True
        self._cannot_skip = ""
        """A later call could not skip a loop that has ended, for this reason."""

    def begin(self, iterable: Iterable[_Element], state: Sequence[object], frame: FrameType) -> Iterator[_Element]:
        if self.has_paused:  # The user's code has swallowed the exception.
            raise Paused
        if self._is_inside:
            return iter(iterable)
        if self._cannot_skip:
            self._never_pause(self._cannot_skip)
        return self._run(iterable, [*state, *self._host.own_state], frame, LoopCode(frame))

    def _run(self, iterable: Iterable[Any], state: list[object], frame: FrameType, code: LoopCode) -> Iterator[Any]:
        _record(frame.f_lineno, state, 0, has_ended=False)  # This refuses a wrong state at once.
        line = frame.f_lineno
        elements = iter(iterable)
        position, has_ended = self._catch_up(line, elements, state)
        if has_ended:
            self.records.append(self._earlier[len(self.records)])
            return

        variables = Variables(frame, code, iterable, state)
        setup_seconds = time.monotonic() - self._began_at
        longest_seconds = 0.0
        self._is_inside = True
        try:
            for taken in itertools.count():
                began_at = time.monotonic()
                is_due = bool(taken) and self._can_pause and self._host.should_pause(setup_seconds, longest_seconds)
                if (is_due or taken == 1) and self._can_pause:
                    self._never_pause(_not_passed(variables.lost().in_loop, line))
                # Fetching an element may draw random numbers, so the record comes first.
                record = _record(line, state, position, has_ended=False) if is_due and self._can_pause else None
                element = next(elements, _END)
                if element is _END:
                    break
                if record:
                    self.records.append(record)
                    self.has_paused = True
                    raise Paused
                position += 1
                yield element
                longest_seconds = max(longest_seconds, time.monotonic() - began_at)
        except GeneratorExit:
            if not code.goes_on_after_loop(frame):
                self._cannot_skip = f"the loop on line {line} ended by return, by an exception, or past its else"
        finally:
            self._is_inside = False
        if self._can_pause:
            self._note_end(variables, line, state, position)

    def _catch_up(self, line: int, elements: Iterator[Any], state: Sequence[object]) -> tuple[int, bool]:
        """Return how many elements earlier calls have taken, and whether the loop has ended."""
        if len(self.records) >= len(self._earlier):
            return 0, False
        record = plain.loads(self._earlier[len(self.records)])
        skipped = sum(1 for _ in itertools.islice(elements, record["position"]))
        if (line, skipped, len(state)) != (record["line"], record["position"], len(record["state"])):
            raise RuntimeError(
                f"the resumable loop on line {line} differs from the one that the last call saved; "
                "the code before it must do the same in each call"
            )
        for thing, saved in zip(state, record["state"], strict=True):
            loop_state.restore(thing, saved)
        generators.restore(record["generators"])
        self._host.restore_files()
        return record["position"], record["has_ended"]

    def _note_end(self, variables: Variables, line: int, state: Sequence[object], position: int) -> None:
        lost = variables.lost()
        self._never_pause(_not_passed(lost.in_loop, line))
        self._cannot_skip = self._cannot_skip or _not_passed(lost.after_loop, line)
        try:
            self.records.append(_record(line, state, position, has_ended=True))
        except TypeError as error:  # After a `break`, Python would only print this.
            self._never_pause(str(error))

    def _never_pause(self, reason: str) -> None:
        if reason and self._can_pause:
            self._can_pause = False
            self._host.cannot_pause(reason)


def _record(line: int, state: Sequence[object], position: int, *, has_ended: bool) -> bytes:
    fields = {"line": line, "position": position, "has_ended": has_ended, "generators": generators.states()}
    try:
        return plain.dumps(fields | {"state": list(map(loop_state.saved, state))})
    except plain.NotPlainError as error:
        raise TypeError(
            f"the state of the resumable loop on line {line} holds {error}; "
            "keep only plain data in its dicts and lists, and pass each model or optimizer by itself"
        ) from None


def _not_passed(names: Sequence[str], line: int) -> str:
    if not names:
        return ""
    return (
        f"the loop on line {line} changes {', '.join(map(repr, names[:_MOST_NAMED]))}, which sgc.resumable was not "
        "given; pass it, and keep a number in a dict that you pass"
    )
