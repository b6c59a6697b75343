"""The state machine that drives every fleet.

Tell it what happened, then call `advance` for what to do. Whatever the order of events:

- every sample of a job is accepted exactly once, before the job's `Decode`;
- an answer that is repeated, or that comes after its task was cancelled, changes nothing;
- a model's next job starts only after its last one is decoded.
"""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass

from sgc.coding.codes import CodeName, make_code
from sgc.coding.layout import Layer, Layout
from sgc.coding.specs import HedgedSpec, Spec
from sgc.scheduling.actions import Action, Task
from sgc.scheduling.desk import Desk
from sgc.scheduling.hedged import Hedged
from sgc.scheduling.rounds import Close, Rounds


@dataclass(frozen=True, kw_only=True)
class Rules:
    """All that shapes a schedule, apart from the scheme."""

    batch_size: int
    code: CodeName = "groups"
    close: Close = "early"
    mu: float = 1.0
    max_amplification: float = math.inf
    pairs: bool = False


@functools.lru_cache(maxsize=8)
def layout_for(spec: Spec, rules: Rules) -> Layout:
    if isinstance(spec, HedgedSpec):
        layers = [Layer(make_code("groups", spec.shards, 0), range(spec.shards))]
    else:
        layers = spec.build(rules.code, rules.max_amplification).layers
    return Layout(layers, rules.batch_size, pairs=rules.pairs)


class Scheduler:
    def __init__(self, spec: Spec, rules: Rules, steps: Sequence[range], first_round: int = 0) -> None:
        """`steps` holds the steps that each model has yet to take."""
        self._desk, self._rules = Desk(steps, first_round), rules
        self.spec = self._next_spec = spec
        self._policy = self._make_policy()

    @property
    def finished(self) -> bool:
        return self._desk.finished

    @property
    def deadline(self) -> float:
        """When to call `advance` if nothing happens before."""
        return self._policy.deadline

    def dispatched(self, task: Task, now: float) -> None:
        if self._desk.in_flight.get(task.id, now) is None:
            self._desk.in_flight[task.id] = now
            self._policy.dispatched(task, now)

    def ended(self, task: Task, now: float, *, answered: bool) -> None:
        """Every started task must end, cancelled ones too: until then it holds a slot."""
        if task.id in self._desk.in_flight:
            self.dispatched(task, now)
            dispatched_at = self._desk.in_flight.pop(task.id)
            assert dispatched_at is not None
            self._policy.ended(task, now - dispatched_at, now, answered=answered)

    def advance(self, now: float) -> list[Action]:
        desk = self._desk
        self._policy.advance(now)
        if desk.paused and desk.idle and not desk.finished:
            desk.paused, self.spec = False, self._next_spec
            self._policy = self._make_policy()
            self._policy.advance(now)
        actions, desk.outbox = desk.outbox, []
        return actions

    def switch(self, spec: Spec) -> None:
        """Finish the open jobs as they began, and run the rest under `spec`."""
        self._next_spec = spec
        self._desk.paused |= spec != self.spec

    def stop_model(self, model: int) -> None:
        """Open no further job for it."""
        self._desk.stop(model)

    def _make_policy(self) -> Rounds | Hedged:
        spec, rules = self.spec, self._rules
        layout = layout_for(spec, rules)
        if isinstance(spec, HedgedSpec):
            return Hedged(self._desk, spec, layout)
        scheme = spec.build(rules.code, rules.max_amplification)
        return Rounds(self._desk, scheme, layout, mu=rules.mu, close=rules.close)
