"""Legs: all the steps of `solo`, and the held-out scores of the schemes that split a batch.

A free slot goes to a leg whose calls have failed, else to a backup, else to a new leg. A worker hands
in by the leg's `seconds` whatever its speed, so a call that is well past it is lost or stuck.
"""

import math
import statistics
from collections import deque
from dataclasses import dataclass

from sgc.coding.specs import SoloSpec, Spec
from sgc.scheduling.actions import Cancel, Handed, HandIn, Keep, Leg, Reason, Task
from sgc.scheduling.courses import Pace
from sgc.scheduling.desk import Desk
from sgc.scheduling.timers import Race, Timers

_OVERHEAD_SHARE, _MOST_OVERHEAD_SHARE = 0.03, 0.1
_SHORTEST_SECONDS, _LONG_SECONDS = 2.0, 30.0
"""A leg grows until its overhead is the first share. Past the long time, it grows only for the second."""
_SHARE_OF_THE_REST = 1 / 3
_SLACK, _SLACK_SECONDS = 1.25, 1.0
"""When a leg is to be handed in, from the time that it should take."""
_LATE_IN_OVERHEADS = 3
_VERIFIED_MODELS, _VERIFIED_EVERY, _VERIFIED_STEPS = 8, 10, 3
"""Verified legs are short, since rounding that differs between two processors grows with every step."""


@dataclass(eq=False, slots=True)
class _Open(Race):
    leg: Leg


class Legs:
    def __init__(self, desk: Desk, pace: Pace) -> None:
        self._desk, self._pace = desk, pace
        self._queues: dict[Reason, deque[_Open]] = {"retry": deque(), "backup": deque()}
        self._calls: dict[int, _Open] = {}
        """By task, abandoned ones included."""
        self.timers = Timers[_Open]()
        self._step_seconds = [course.step_seconds for course in desk.courses]
        self._counts = [0] * len(desk.courses)
        self._overheads: deque[float] = deque(maxlen=64)
        self._call_seconds = pace.overhead_seconds
        self._at_stake: dict[int, float] = {}
        """For each model, the seconds of work since its state was last kept."""

    def dispatched(self, task: Task, now: float) -> None:
        entry = self._calls[task.id]
        if self._pace.backups and not entry.timed:
            entry.timed = True
            late = entry.leg.seconds + _LATE_IN_OVERHEADS * self._overhead(entry.leg.model)
            self.timers.set(entry, now, late)

    def ended(self, task: Task, seconds: float, now: float, handed: Handed | None, compute_seconds: float) -> None:
        entry = self._calls.pop(task.id)
        del entry.calls[task.id]
        if entry.done:
            return
        if handed is None:
            if not entry.calls:
                self._queues["retry"].append(entry)
            return
        entry.done, model = True, entry.leg.model
        self._desk.outbox.append(hand_in := HandIn(entry.leg, handed, now))
        if entry.calls:
            self._desk.outbox.append(Cancel(list(entry.calls.values())))
        self._overheads.append(max(0.0, seconds - compute_seconds - self._transfer_seconds(model)))
        self._call_seconds = statistics.median(self._overheads)
        if hand_in.steps:
            self._step_seconds[model] = compute_seconds / hand_in.steps
        if handed.key:
            self._at_stake[model] = self._at_stake.get(model, 0.0) + seconds
            self._keep_if_worthwhile(model, handed.progress.steps)
        self._desk.hand_in(model, handed.progress)

    def advance(self, now: float, spec: Spec) -> None:
        desk = self._desk
        self._queues["backup"] += self.timers.due(now)
        while len(desk.in_flight) < spec.workers:
            if waiting := self._next_waiting():
                self._call(*waiting)
            elif desk.unscored:
                model = desk.unscored.popleft()
                self._call(_Open(self._scoring_leg(model, now)), "first")
            elif isinstance(spec, SoloSpec) and desk.ready:
                self._call(_Open(self._next_leg(spec, now)), "first")
            else:
                break
        while desk.retired:
            self._keep(desk.retired.popleft(), final=True)
        for model in list(self._at_stake) if desk.finished else ():
            self._keep(model, final=True)

    def _next_waiting(self) -> tuple[_Open, Reason] | None:
        for reason, queue in self._queues.items():
            while queue:
                if not (entry := queue.popleft()).done:
                    return entry, reason
        return None

    def _call(self, entry: _Open, reason: Reason) -> None:
        if reason == "backup":
            entry.back_up()
        task = self._desk.start((), reason, leg=entry.leg)
        entry.calls[task.id], self._calls[task.id] = task, entry

    def _transfer_seconds(self, model: int) -> float:
        return 2 * self._desk.courses[model].state_bytes * self._pace.store_seconds_a_byte

    def _overhead(self, model: int) -> float:
        return self._call_seconds + self._transfer_seconds(model)

    def _scoring_leg(self, model: int, now: float) -> Leg:
        course, step = self._desk.courses[model], self._desk.steps[model]
        return Leg(model, step, step, course.held_out_rows * course.sample_seconds + _SLACK_SECONDS, now)

    def _next_leg(self, spec: SoloSpec, now: float) -> Leg:
        desk, model = self._desk, self._desk.next_model
        start, step_seconds = desk.steps[model], max(self._step_seconds[model], 1e-9)
        left = desk.limit(model) - start
        most = max(1, math.floor(self._length(spec, model, left * step_seconds) / step_seconds))
        steps = min(left, spec.steps or math.ceil(left / math.ceil(left / most)))
        if verified := self._is_verified(model):
            steps = min(steps, _VERIFIED_STEPS)
        self._counts[desk.take()] += 1
        return Leg(model, start, start + steps, steps * step_seconds * _SLACK + _SLACK_SECONDS, now, verified)

    def _length(self, spec: SoloSpec, model: int, left_seconds: float) -> float:
        """The most seconds that the model's next leg should take."""
        overhead = self._overhead(model)
        seconds = max(min(overhead / _OVERHEAD_SHARE, _LONG_SECONDS), overhead / _MOST_OVERHEAD_SHARE)
        if not self._overheads:  # The speeds are still guesses, and the user has seen no progress.
            seconds = overhead
        if (crowding := (self._desk.ready + len(self._calls)) / spec.workers) > 1:
            # Legs of queued models shrink towards the end, or the last few would leave most workers idle.
            seconds = min(seconds, max(_SHARE_OF_THE_REST * crowding * left_seconds, overhead / _MOST_OVERHEAD_SHARE))
        return min(max(seconds, _SHORTEST_SECONDS), self._pace.longest_seconds)

    def _is_verified(self, model: int) -> bool:
        """Of a few models: the first leg, the first that starts from a stored state, and some later ones."""
        chosen = self._pace.verify and not model % math.ceil(len(self._counts) / _VERIFIED_MODELS)
        return chosen and (not self._counts[model] or self._counts[model] % _VERIFIED_EVERY == 1)

    def _keep_if_worthwhile(self, model: int, steps: int) -> None:
        course, pace = self._desk.courses[model], self._pace
        enough = max(pace.keep_seconds, course.state_bytes * pace.keep_seconds_a_byte)
        if self._at_stake[model] >= enough and (course.steps - steps) * self._step_seconds[model] > enough / 2:
            self._keep(model, final=False)

    def _keep(self, model: int, *, final: bool) -> None:
        if self._at_stake.pop(model, None) is not None:
            self._desk.outbox.append(Keep(model, final))
