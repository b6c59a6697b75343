"""`TimeLeft` estimates how long a run will take yet, from the speed that it has had."""

import statistics
import time
from collections import deque
from collections.abc import Sequence

from sgc.scheduling.config import ModelPlan, models_by_call

_MEASURE_FOR_SECONDS = 3.0
_WINDOW_SECONDS = 120.0


class TimeLeft:
    """The loop's thread notes the segments. One other thread asks for estimates."""

    def __init__(self, model_plans: Sequence[ModelPlan], workers: int) -> None:
        self._expected = [model_plan.step_seconds or model_plan.batch_size for model_plan in model_plans]
        """Only the ratios between the models count."""
        self._workers = workers
        self._began_at = time.monotonic()
        self._measured: dict[int, float] = {}
        self._running_since: dict[int, float] = {}
        self._sharing_a_call = [1] * len(model_plans)
        for models in models_by_call(model_plans):
            for model in models:
                self._sharing_a_call[model] = len(models)
        self._history = deque[tuple[float, float]]()
        """These are moments, each with the work that was done by then."""

    def call_began(self, models: Sequence[int]) -> None:
        for model in models:
            self._running_since.setdefault(model, time.monotonic())
            self._sharing_a_call[model] = len(models)

    def segment_ended(self, model: int, steps: int) -> None:
        began_at = self._running_since.pop(model, None)
        if steps and began_at:
            self._measured[model] = (time.monotonic() - began_at) / steps

    def seconds(self, done: Sequence[int], left: Sequence[int], share: float) -> float | None:
        """Each model has done and has left these steps. Halving will leave only `share` of those that are left."""
        now = time.monotonic()
        found: float | None
        if self._measured:
            found = self._by_segments(left, share, now)
        else:
            found = self._by_throughput(done, left, share, now)
        return found if now - self._began_at >= _MEASURE_FOR_SECONDS else None

    def _by_segments(self, left: Sequence[int], share: float, now: float) -> float:
        """The run ends when the workers have shared out all work, and no sooner than its slowest model."""
        measured = self._measured.copy()
        running_since = self._running_since.copy()
        factor = statistics.median(seconds / self._expected[model] for model, seconds in measured.items())
        work = []
        for model, steps in enumerate(left):
            seconds = steps * measured.get(model, factor * self._expected[model])
            work.append(max(0.0, seconds - (now - running_since.get(model, now))))
        total = sum(seconds / models for seconds, models in zip(work, self._sharing_a_call, strict=True))
        return max(max(work), share * total / self._workers)

    def _by_throughput(self, done: Sequence[int], left: Sequence[int], share: float, now: float) -> float | None:
        history = self._history
        work_done = self._work(done)
        if not history or work_done > history[-1][1]:
            history.append((now, work_done))
        while len(history) > 3 and history[1][0] < now - _WINDOW_SECONDS:
            history.popleft()
        if len(history) < 3:
            return None
        since, work_before = history[1]  # The time before that includes the workers' start.
        return share * self._work(left) * (now - since) / (work_done - work_before)

    def _work(self, steps: Sequence[int]) -> float:
        return sum(count * seconds for count, seconds in zip(steps, self._expected, strict=True))
