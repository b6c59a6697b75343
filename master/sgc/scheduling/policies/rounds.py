"""This module runs one of the paper's schemes or the user's own, round by round.

A round has one worker slot for each worker with something to compute.
A slot may be called more than once, and its first result counts.
When the round ends, every call that is still running is cancelled.

The cutoff comes once the call of every open slot is (1 + mu) times as old as the round's fastest call.
There are two rules for closing a round.

Under `paper`, the round ends at the cutoff if the stragglers fit the scheme's model. Otherwise it waits for all.

Under `early`, the round ends once no open slot is of any use, or after the cutoff, once the scheme has what it needs.
Slots that hold the round open get backup calls.

If the fleet reduces, a round with no model to start waits for a reduction, as it would for the master's decoding.
A call waits while an earlier job's reduce calls use up the allowed concurrency.
Under `early`, a few slots that start late for that reason do not delay the cutoff.
"""

import math
from collections import deque
from collections.abc import Callable, Iterable, Set
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from sgc.coding.assigner import Assigner, fits
from sgc.coding.decoding import Tally
from sgc.coding.layout import Layout
from sgc.coding.scheme import Need, Scheme, Share
from sgc.scheduling.config import Close
from sgc.scheduling.instructions import Accept, Job, Reason, RoundEnded, Shard, Task
from sgc.scheduling.state import SchedulerState


class _Sum(NamedTuple):
    """The results of `helpers` in this round count towards `tally`."""

    tally: Tally
    helpers: Set[int]
    projected: bool = False
    """The tally belongs to no job. It stands for a later round, and only the helpers' results feed it."""


@dataclass(kw_only=True)
class _Round:
    number: int
    started_at: float
    open: dict[int, list[Shard]]
    """These slots have no result yet."""
    slots: int
    uses: list[_Sum]
    """The slots contribute to these sums."""
    needs: list[_Sum]
    """These sums cannot wait for a later round."""
    calls: dict[int, Task] = field(default_factory=dict)
    queued: dict[int, Reason] = field(default_factory=dict)
    """The next call of these slots waits until fewer calls are in flight."""
    late: set[int] = field(default_factory=set)
    """The cutoff does not wait for these slots."""
    undispatched: int = 0
    first_dispatch: float = math.inf
    last_dispatch: float = -math.inf
    dispatched_at: dict[int, float] = field(default_factory=dict)
    """This has an entry for each open slot whose first call is still running, in order of dispatch."""
    failed: set[int] = field(default_factory=set)
    """These open slots have no running call."""
    fastest: float = math.inf
    stragglers: list[int] | None = None
    """This is None until the cutoff."""
    waited: bool = False
    recalled_at: dict[int, float] = field(default_factory=dict)
    """This is the last time that a slot was called again, or was called late."""
    backup_at: float = math.inf


class RoundPolicy:
    def __init__(
        self, state: SchedulerState, scheme: Scheme, layout_of: Callable[[int], Layout], *, mu: float, close: Close
    ) -> None:
        self._state = state
        self._scheme = scheme
        self._assigner = Assigner(scheme)
        self._layout_of = layout_of
        self._mu = mu
        self._early = close == "early"
        self._jobs: deque[Job | None] = deque([None] * (scheme.delay + 1), maxlen=scheme.delay + 1)
        self._recent = np.zeros((scheme.tolerates[0].window, scheme.workers), bool)
        self._round: _Round | None = None

    @property
    def deadline(self) -> float:
        current = self._round
        if current is None:
            return math.inf
        if current.stragglers is None:
            return self._cutoff(current)
        return current.backup_at

    def dispatched(self, task: Task, now: float) -> None:
        current = self._round
        if not (current and task.reason == "first" and task.id in current.calls):
            return
        if task.worker in current.late:
            current.recalled_at[task.worker] = now
        else:
            current.undispatched -= 1
            current.first_dispatch = min(current.first_dispatch, now)
            current.dispatched_at[task.worker] = now
            current.last_dispatch = now

    def ended(self, task: Task, seconds: float | None, now: float, *, answered: bool) -> None:
        current = self._round
        if current is None or current.calls.pop(task.id, None) is None:
            return
        worker = task.worker
        if worker not in current.open:
            return
        current.dispatched_at.pop(worker, None)
        if not answered:
            if all(call.worker != worker for call in current.calls.values()):
                current.failed.add(worker)
            return
        current.fastest = min(current.fastest, seconds or 0.0)
        used = []
        completes = False
        for shard in current.open.pop(worker):
            if shard.job in self._jobs:
                tally = shard.tally
                if tally.add(worker):
                    used.append(shard)
                    completes = completes or not tally.wanted
        if used:
            self._state.emit(Accept(task, used))
        for need in current.needs:
            if need.projected and worker in need.helpers:
                need.tally.add(worker)
        if self._early and completes:
            self._decode_ready(now)

    def advance(self, now: float) -> None:
        while self._round or self._state.ready_units or (any(self._jobs) and not self._state.waits_for_reduce):
            current = self._round or self._open(now)
            self._round = current
            self._launch(current)
            if not self._may_end(current, now):
                return
            self._end(current, now)

    def _open(self, now: float) -> _Round:
        self._jobs.appendleft(self._state.open_job(self._layout_of, now))
        self._recent = np.roll(self._recent, -1, axis=0)
        self._recent[-1] = False
        progress = [job.tallies if job else None for job in self._jobs]
        shares = self._assigner.shares(progress)
        slots = self._fill_slots(shares)
        needs = list(map(self._sum_for, self._assigner.needs(progress, shares))) if self._early else []
        number = self._state.number_round(has_calls=bool(slots))
        uses = self._uses(shares)
        current = _Round(number=number, started_at=now, open=slots, slots=len(slots), uses=uses, needs=needs)
        order = sorted(slots)
        if self._state.slots_for_round < len(slots):  # Those that wait should be the easiest to do without.
            order.sort(key=lambda worker: -sum(shard.tally.decoder.is_uncoded for shard in slots[worker]))
        self._call(current, order, "first", now)
        if self._early and 2 * len(current.queued) < len(slots):
            current.late = set(current.queued)
        current.undispatched = len(slots) - len(current.late)
        return current

    def _fill_slots(self, shares: Iterable[Share]) -> dict[int, list[Shard]]:
        """Assign the round's work to slots. Work without samples has the result zero, and needs no call."""
        slots: dict[int, list[Shard]] = {}
        for age, layer, workers in shares:
            job = self._jobs[age]
            assert job is not None
            samples = job.layout.samples[layer]
            for worker in workers:
                if samples[worker]:
                    slots.setdefault(worker, []).append(Shard(job, layer, worker))
                else:
                    job.tallies[layer].add(worker)
        return slots

    def _uses(self, shares: Iterable[Share]) -> list[_Sum]:
        return [self._sum_for(Need(*share)) for share in shares]

    def _sum_for(self, need: Need) -> _Sum:
        job = self._jobs[need.age]
        assert job is not None
        if need.later is None:
            return _Sum(job.tallies[need.layer], need.workers)
        tally = job.layout.new_tally(need.layer)
        for worker in need.later:
            tally.add(worker)
        return _Sum(tally, need.workers, projected=True)

    def _call(self, current: _Round, workers: Iterable[int], reason: Reason, now: float) -> None:
        for worker in workers:
            if reason != "first":
                current.recalled_at[worker] = now
            current.queued.setdefault(worker, reason)
            current.failed.discard(worker)
        self._launch(current)

    def _launch(self, current: _Round) -> None:
        if not current.queued:
            return
        slots = self._state.slots_for_round
        for worker, reason in list(current.queued.items()):
            shards = [shard for shard in current.open.get(worker, ()) if shard.job in self._jobs]
            if shards:
                if slots < 1:
                    return
                task = self._state.start_task(reason, shards=shards, round_number=current.number)
                current.calls[task.id] = task
                slots -= 1
            else:
                current.open.pop(worker, None)
                current.undispatched -= reason == "first" and worker not in current.late
            del current.queued[worker]

    def _cutoff(self, current: _Round) -> float:
        if current.undispatched:
            return math.inf
        if not current.dispatched_at:
            return -math.inf
        return next(reversed(current.dispatched_at.values())) + (1 + self._mu) * current.fastest

    def _may_end(self, current: _Round, now: float) -> bool:
        at_cutoff = current.stragglers is None and now >= self._cutoff(current)
        if at_cutoff:
            current.stragglers = sorted(current.open)
        rule = self._early_rule if self._early else self._paper_rule
        enough = rule(current, now, at_cutoff)
        due = self._jobs[-1]
        if enough and due and not due.decodable:
            enough = self._rescue(current, due, now)
        current.waited |= not enough and current.stragglers is not None
        return enough

    def _paper_rule(self, current: _Round, now: float, at_cutoff: bool) -> bool:
        if at_cutoff and current.open:
            self._recent[-1, list(current.open)] = True
            if fits(self._scheme.tolerates[0], self._recent):
                due = self._jobs[-1]
                if due is None or due.decodable:
                    return True
            self._recent[-1] = False
        if current.stragglers is not None:
            self._call(current, sorted(current.failed), "retry", now)
        return not current.open

    def _early_rule(self, current: _Round, now: float, at_cutoff: bool) -> bool:
        for use in current.uses:
            if not use.tally.wanted.isdisjoint(use.helpers):
                break
        else:
            return True
        if current.stragglers is None:
            # With no code to cover for it, a failed slot is certain to be needed.
            if current.failed:
                for need in current.needs:
                    if need.tally.decoder.is_uncoded:
                        self._call(current, sorted(current.failed & need.helpers & need.tally.wanted), "retry", now)
            return False
        if at_cutoff:
            useful = {worker for use in current.uses for worker in use.tally.wanted & use.helpers}
            if len(useful) > self._scheme.max_left_behind:
                current.needs = current.uses
        holding = [(need, need.tally.wanted & need.helpers & current.open.keys()) for need in current.needs]
        if not any(workers for _, workers in holding):
            return True
        for _, workers in holding:
            self._call(current, sorted(current.failed & workers), "retry", now)
        # While most of the fleet is late, a fresh call would be no faster than the one that it backs up.
        if 2 * (len(current.open) - len(current.failed)) <= current.slots + 1:
            chosen = sorted({worker for need, workers in holding for worker in need.tally.decoder.cover(workers)})
            self._call(current, [each for each in chosen if self._backup_due(current, each) <= now], "backup", now)
            current.backup_at = min(self._backup_due(current, worker) for worker in chosen)
        return False

    def _backup_due(self, current: _Round, worker: int) -> float:
        """Return when the next backup is due.

        Each backup gets as long as the round had lasted before it, so backups grow slowly.
        """
        recalled_at = current.recalled_at.get(worker)
        if recalled_at is None:
            if worker in current.late:
                return math.inf
            return -math.inf
        return recalled_at + max(recalled_at - current.last_dispatch, (1 + self._mu) * current.fastest, 1e-3)

    def _rescue(self, current: _Round, due: Job, now: float) -> bool:
        """Call the remaining workers. The due job's results are too ill-conditioned, or too few."""
        self._cancel(current)
        age = len(self._jobs) - 1
        shares = [Share(age, layer, set(tally.wanted)) for layer, tally in enumerate(due.tallies)]
        current.open = self._fill_slots(shares)
        current.failed = set()
        current.backup_at = math.inf
        current.uses = self._uses(shares)
        current.needs = current.uses
        current.stragglers = current.stragglers or []
        self._call(current, sorted(current.open), "retry", now)
        return not current.open

    def _end(self, current: _Round, now: float) -> None:
        self._cancel(current)
        self._decode_ready(now)
        self._round = None
        if current.slots:
            dispatch_seconds = max(0.0, current.last_dispatch - current.first_dispatch)
            stragglers = current.stragglers or []
            self._state.emit(
                RoundEnded(current.number, current.started_at, now, dispatch_seconds, stragglers, current.waited)
            )

    def _cancel(self, current: _Round) -> None:
        if current.calls:
            self._state.abandon(list(current.calls.values()))
        current.calls = {}
        current.queued = {}

    def _decode_ready(self, now: float) -> None:
        for age in reversed(range(len(self._jobs))):
            job = self._jobs[age]
            if job and job.decodable:
                self._jobs[age] = None
                self._state.complete_job(job, now)
