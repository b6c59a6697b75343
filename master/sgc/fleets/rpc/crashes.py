"""Under `solo`, `CrashLog` decides when a model that keeps ending its worker is marked as failed.

The other models go on. Models are *alike* if they have one architecture, optimizer and data set. What ends one of them
also ends those with a batch at least as large, unless such a model has already finished a segment.
A stack that keeps ending its worker is split up, so that each of its models is judged alone.
The kind of work judges the items of a function, and is only told that their calls keep crashing.
"""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

from sgc.fleets.rpc.failures import CallError, FailureKind
from sgc.fleets.rpc.retry import OUT_OF_MEMORY_TRIES, FailureStreak, RetryPolicy
from sgc.scheduling.instructions import SPLIT_THE_STACK, Segment, SegmentResult, Task
from sgc.scheduling.unit import Unit
from sgc_worker.train.progress import Progress
from sgc_worker.usercode.user_errors import Failure

_CRASHES_IN_A_ROW = 5


class _KnownFailure(NamedTuple):
    unit: Unit
    error: CallError


class CrashLog:
    def __init__(self, retry_policy: RetryPolicy) -> None:
        self._retry_policy = retry_policy
        self._known_failures: dict[Hashable, _KnownFailure] = {}
        self._largest_healthy: dict[Hashable, int] = {}

    def succeeded(self, unit: Unit) -> None:
        if unit.keeps_checkpoints:
            largest = self._largest_healthy.get(unit.footprint, 0)
            self._largest_healthy[unit.footprint] = max(unit.plan.batch_size, largest)

    def record_repeated_failure(self, unit: Unit, error: CallError) -> None:
        """Note that this unit's calls end in this error every time."""
        known = self._known_failures.get(unit.footprint)
        if known is None or unit.plan.batch_size < known.unit.plan.batch_size:
            self._known_failures[unit.footprint] = _KnownFailure(unit, error)

    def before_call(self, task: Task) -> Sequence[SegmentResult] | None:
        """Return the results to use in place of the call's, if the model is known not to fit a worker's memory."""
        segment = task.segments[0]
        known = self._known_failure_of(segment.unit)
        if known is None or known.error.kind is not FailureKind.OUT_OF_MEMORY:
            return None
        if task.slots:
            return SPLIT_THE_STACK
        who = "its test step" if known.unit is segment.unit else f"model {known.unit.index}, which is like it,"
        return _failure(segment, f"{who} ran out of memory", known.error)

    def after_failure(self, task: Task, error: CallError, streak: FailureStreak) -> Sequence[SegmentResult] | None:
        """Return the results to use in place of the call's, or None if it should be made again."""
        segment = task.segments[0]
        if not segment.unit.keeps_checkpoints or error.kind not in (FailureKind.CRASH, FailureKind.OUT_OF_MEMORY):
            return None
        if task.is_open_ended:
            return _crashes(task, error, streak)
        known = self._known_failure_of(segment.unit)
        if known and known.error.kind is error.kind and not task.slots:
            return _failure(segment, f"its call failed as those of model {known.unit.index} did", error)
        if error.kind is FailureKind.OUT_OF_MEMORY and streak.out_of_memory + 1 >= OUT_OF_MEMORY_TRIES:
            how = f"{OUT_OF_MEMORY_TRIES} of its calls ran out of memory"
        elif streak.seconds >= self._retry_policy.wait_seconds:
            how = f"its calls failed for {streak.seconds:.0f} s"
        else:
            return None
        if task.slots:
            self._retry_policy.tell_once(f"The models of a stack now train one by one, because {how}: {error}")
            return SPLIT_THE_STACK
        self.record_repeated_failure(segment.unit, error)
        return _failure(segment, how, error)

    def _known_failure_of(self, unit: Unit) -> _KnownFailure | None:
        known = self._known_failures.get(unit.footprint) if unit.keeps_checkpoints else None
        if known and self._largest_healthy.get(unit.footprint, 0) < known.unit.plan.batch_size <= unit.plan.batch_size:
            return known
        return None


def _failure(segment: Segment, how: str, error: CallError) -> list[SegmentResult]:
    failure = Failure("Crash", f"{how}: {error}; {error.remedy}")
    return [SegmentResult(Progress(steps=segment.start, stopped="error", error=failure))]


def _crashes(task: Task, error: CallError, streak: FailureStreak) -> list[SegmentResult] | None:
    lacks_memory = error.kind is FailureKind.OUT_OF_MEMORY
    tries_left = OUT_OF_MEMORY_TRIES - streak.out_of_memory if lacks_memory else _CRASHES_IN_A_ROW - streak.crashes
    if tries_left > 1:
        return None
    crash = Failure("OutOfMemory" if lacks_memory else "Crash", str(error))
    return [SegmentResult(Progress(steps=segment.start), crash=crash) for segment in task.segments]
