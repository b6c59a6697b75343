"""Under `solo`, `CrashLog` decides when a model that keeps ending its worker is marked as failed.

The other models go on. Models are *alike* if they have one architecture, optimizer and data set. What ends one of them
also ends those with a batch at least as large, unless such a model has already finished a segment.
A stack that keeps ending its worker is split up, so that each of its models is judged alone.
"""

from collections.abc import Sequence
from typing import NamedTuple

from sgc.fleets.rpc.failures import CallError, FailureKind
from sgc.fleets.rpc.retry import OUT_OF_MEMORY_TRIES, FailureStreak, RetryPolicy
from sgc.fleets.store.request_builder import RequestBuilder
from sgc.scheduling.instructions import SPLIT_THE_STACK, Segment, SegmentCall, SegmentResult
from sgc_worker.train.progress import Progress
from sgc_worker.usercode.user_errors import Failure


class _KnownFailure(NamedTuple):
    model: int
    batch_size: int
    error: CallError


class CrashLog:
    def __init__(self, requests: RequestBuilder, retry_policy: RetryPolicy) -> None:
        self._requests = requests
        self._retry_policy = retry_policy
        self._known_failures: dict[str, _KnownFailure] = {}
        self._largest_healthy: dict[str, int] = {}

    def succeeded(self, segment: Segment) -> None:
        if self._requests.solo:
            kind, batch_size = self._kind_of(segment.model)
            self._largest_healthy[kind] = max(batch_size, self._largest_healthy.get(kind, 0))

    def record_repeated_failure(self, model: int, error: CallError) -> None:
        """Note that this model's calls end in this error every time."""
        kind, batch_size = self._kind_of(model)
        if kind not in self._known_failures or batch_size < self._known_failures[kind].batch_size:
            self._known_failures[kind] = _KnownFailure(model, batch_size, error)

    def before_call(self, call: SegmentCall) -> Sequence[SegmentResult] | None:
        """Return the results to use in place of the call's, if the model is known not to fit a worker's memory."""
        segment = call.segments[0]
        known = self._known_failure_of(segment)
        if known is None or known.error.kind is not FailureKind.OUT_OF_MEMORY:
            return None
        if call.slots:
            return SPLIT_THE_STACK
        who = "its test step" if known.model == segment.model else f"model {known.model}, which is like it,"
        return _failure(segment, f"{who} ran out of memory", known.error)

    def after_failure(
        self, call: SegmentCall, error: CallError, streak: FailureStreak
    ) -> Sequence[SegmentResult] | None:
        """Return the results to use in place of the call's, or None if it should be made again."""
        segment = call.segments[0]
        if not self._requests.solo or error.kind not in (FailureKind.CRASH, FailureKind.OUT_OF_MEMORY):
            return None
        known = self._known_failure_of(segment)
        if known and known.error.kind is error.kind and not call.slots:
            return _failure(segment, f"its call failed as those of model {known.model} did", error)
        if error.kind is FailureKind.OUT_OF_MEMORY and streak.out_of_memory + 1 >= OUT_OF_MEMORY_TRIES:
            how = f"{OUT_OF_MEMORY_TRIES} of its calls ran out of memory"
        elif streak.seconds >= self._retry_policy.wait_seconds:
            how = f"its calls failed for {streak.seconds:.0f} s"
        else:
            return None
        if call.slots:
            self._retry_policy.tell_once(f"The models of a stack now train one by one, because {how}: {error}")
            return SPLIT_THE_STACK
        self.record_repeated_failure(segment.model, error)
        return _failure(segment, how, error)

    def _known_failure_of(self, segment: Segment) -> _KnownFailure | None:
        if not (self._known_failures and self._requests.solo):
            return None
        kind, batch_size = self._kind_of(segment.model)
        known = self._known_failures.get(kind)
        if known and self._largest_healthy.get(kind, 0) < known.batch_size <= batch_size:
            return known
        return None

    def _kind_of(self, model: int) -> tuple[str, int]:
        spec = self._requests.trainers[model]
        code = (spec.architecture, spec.loss, spec.augment, spec.optimizer_config.optimizer)
        return repr((code, spec.train)), spec.batch_size


def _failure(segment: Segment, how: str, error: CallError) -> list[SegmentResult]:
    failure = Failure("Crash", f"{how}: {error}; {error.remedy}")
    return [SegmentResult(Progress(steps=segment.start, stopped="error", error=failure))]
