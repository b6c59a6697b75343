"""The state machine that drives every fleet.

Tell it what happened, then call `advance` for what to do. Whatever the order of events:

- every sample of a job is accepted exactly once, before the job's `Decode`, unless its stored answer is lost;
- an answer that is repeated, or that comes after its task was cancelled, changes nothing;
- a model's next job or leg starts only after its last one is decoded or handed in.
"""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Literal

from sgc.coding.codes import CodeName, make_code
from sgc.coding.layout import Layer, Layout
from sgc.coding.specs import HedgedSpec, SoloSpec, Spec, SplitSpec
from sgc.scheduling.actions import Action, Handed, Task, Work
from sgc.scheduling.courses import Course, Pace, Summing
from sgc.scheduling.desk import Desk
from sgc.scheduling.hedged import Hedged
from sgc.scheduling.legs import Legs
from sgc.scheduling.rounds import Close, Rounds
from sgc.scheduling.sums import Sums
from sgc_worker.progress import Progress


@dataclass(frozen=True, kw_only=True)
class Rules:
    """All that shapes a schedule, apart from the scheme."""

    batch_size: int
    """The largest, where the models' own differ."""
    code: CodeName = "groups"
    close: Close = "early"
    mu: float = 1.0
    max_amplification: float = math.inf
    pairs: bool = False
    halving: float | None = None
    pace: Pace = field(default_factory=Pace)


@functools.lru_cache(maxsize=8)
def layout_for(spec: SplitSpec, rules: Rules) -> Layout:
    if isinstance(spec, HedgedSpec):
        layers = [Layer(make_code("groups", spec.shards, 0), range(spec.shards))]
    else:
        layers = spec.build(rules.code, rules.max_amplification).layers
    return Layout(layers, rules.batch_size, pairs=rules.pairs)


class Scheduler:
    def __init__(
        self,
        spec: Spec,
        rules: Rules,
        courses: Sequence[Course],
        progress: Sequence[Progress] = (),
        *,
        summing: Summing | None = None,
        first_round: int = 0,
        tasks_issued: int = 0,
    ) -> None:
        """With no `progress`, every model is at its start. With no `summing`, the master adds the answers up."""
        self._desk = Desk(courses, progress or [Progress()] * len(courses), rules.halving)
        self._desk.next_round, self._desk.issued, self._rules = first_round, tasks_issued, rules
        self.spec = self._next_spec = spec
        self._desk.summing = self._next_summing = summing
        self._legs, self._sums = Legs(self._desk, rules.pace), Sums(self._desk)
        self._policy = self._make_policy()
        self.successor: SoloSpec | None = None
        """The scheme under which another scheduler must take the steps that this one leaves."""

    @property
    def finished(self) -> bool:
        return self._desk.finished

    @property
    def decode(self) -> Literal["master", "fleet"] | None:
        """Where answers are added up, if there are any."""
        return None if isinstance(self.spec, SoloSpec) else "fleet" if self._desk.summing else "master"

    @property
    def deadline(self) -> float:
        """When to call `advance` if nothing happens before."""
        timers = min(self._legs.timers.deadline, self._sums.timers.deadline)
        return min(timers, self._policy.deadline if self._policy else math.inf)

    def dispatched(self, task: Task, now: float) -> None:
        if self._desk.in_flight.get(task.id, now) is None:
            self._desk.in_flight[task.id] = now
            if policy := self._legs if task.leg else self._sums if task.id in self._sums.calls else self._policy:
                policy.dispatched(task, now)

    def ended(
        self,
        task: Task,
        now: float,
        *,
        answered: bool,
        handed: Handed | None = None,
        compute_seconds: float = 0.0,
        lost: Sequence[Work] = (),
    ) -> None:
        """Every started task must end, cancelled ones too: until then it holds a slot."""
        if task.id in self._desk.in_flight:
            self.dispatched(task, now)
            dispatched_at = self._desk.in_flight.pop(task.id)
            assert dispatched_at is not None
            self._desk.left_behind.discard(task.id)
            if task.id in self._sums.calls:
                self._sums.ended(task, now - dispatched_at, lost, answered=answered)
            elif task.leg:
                self._legs.ended(task, now - dispatched_at, now, handed, compute_seconds)
            elif self._policy:
                self._policy.ended(task, now - dispatched_at, now, answered=answered)

    def fetched(self, task: Task, now: float, *, intact: bool = True) -> None:
        self._sums.fetched(task, now, intact=intact)

    def advance(self, now: float) -> list[Action]:
        desk = self._desk
        if desk.summing:
            self._sums.advance(now)
        if desk.unscored:  # Before the policy fills the slots, since a model waits for its score.
            self._legs.advance(now, self.spec)
        if self._policy:
            self._policy.advance(now)
        if desk.summing:  # Again, for the jobs and the slots that a round has just left.
            self._sums.advance(now)
        if desk.paused and desk.idle and not desk.finished:
            desk.paused, self.spec, desk.summing = False, self._next_spec, self._next_summing
            self._policy = self._make_policy()
            return self.advance(now)
        self._legs.advance(now, self.spec)
        actions, desk.outbox = desk.outbox, []
        return actions

    def switch(self, spec: Spec, summing: Summing | None = None) -> None:
        """Finish the open jobs as they began, and run the rest under `spec`.

        For `solo` the master must first hand its models over, so this scheduler then finishes early.
        """
        if isinstance(spec, SoloSpec):
            self.successor, self._desk.halted = spec, True
        else:
            self._next_spec, self._next_summing = spec, summing
            self._desk.paused |= (spec, summing) != (self.spec, self._desk.summing)

    def add_step(self, model: int, batch_size: int) -> None:
        """Give one more to a model that has taken all of its own."""
        self._desk.add_step(model, batch_size)

    def give_up(self) -> None:
        """Finish at the next `advance`, and leave what is open undone."""
        self._desk.give_up()

    def stop_model(self, model: int) -> None:
        """Open no further job for it."""
        self._desk.stop(model)

    def _make_policy(self) -> Rounds | Hedged | None:
        spec, rules = self.spec, self._rules
        if isinstance(spec, SoloSpec):
            return None
        layout_of = functools.cache(lambda batch_size: layout_for(spec, replace(rules, batch_size=batch_size)))
        if isinstance(spec, HedgedSpec):
            return Hedged(self._desk, spec, layout_of)
        scheme = spec.build(rules.code, rules.max_amplification)
        return Rounds(self._desk, scheme, layout_of, mu=rules.mu, close=rules.close)
