"""A fleet that a test scripts, and a ledger that checks a schedule by arithmetic alone."""

import heapq
import math
from dataclasses import replace

import numpy as np

from sgc.scheduling.config import split_evenly
from sgc.scheduling.instructions import Accept, Decode, Fetch, PublishTerms, RoundEnded, Start
from sgc.scheduling.scheduler import Scheduler
from sgc.scheduling.unit import Size, UnitPlan, units_of

FAST = 1.0
SLOW = 100.0


class Ledger:
    """Treats each sample's gradient as a unit vector, so a right decoding is a vector of ones."""

    def __init__(self, batch_size):
        self.batch_size = batch_size
        self.tasks = []
        self.rounds = []
        self.decoded = []
        self.published = []
        self.accepted = {}
        self.slices = {}
        self.lost = set()
        self.started_at = {}

    def record(self, action):
        if isinstance(action, Start):
            self.tasks += action.tasks
            for shard in (shard for task in action.tasks for shard in task.shards):
                assert shard.job.step == sum(job.model == shard.job.model for job, _ in self.decoded), "stale weights"
            slices = [task.slice for task in action.tasks if task.slice and not task.slice.is_early]
            for shard in (shard for each in slices for shard in each.terms):
                assert shard in self.accepted[shard.job], "a sum names an answer that is not in the store"
                assert shard not in self.lost, "a sum names an answer that is known to be lost"
        elif isinstance(action, PublishTerms):
            assert set(action.job.decoding()) == set(self.accepted[action.job]), "a term is not in the store"
            self.published.append(action.job)
        elif isinstance(action, Accept) and action.task.slice:
            piece = action.task.slice
            assert not piece.is_early or piece.job in self.published, "an early call never got its terms"
            assert all(job is not piece.job for job, _ in self.decoded), "accepted after its job was decoded"
            self.slices.setdefault(piece.job, []).append(piece)
        elif isinstance(action, Accept):
            for shard in action.shards:
                assert shard in action.task.shards
                assert all(job is not shard.job for job, _ in self.decoded), "accepted after its job was decoded"
                if shard in self.lost:
                    self.lost.remove(shard)
                else:
                    self.accepted.setdefault(shard.job, []).append(shard)
        elif isinstance(action, Decode):
            self._check(action.job)
            self.decoded.append((action.job, len(self.rounds)))
        elif isinstance(action, RoundEnded):
            self.rounds.append(action)

    def _check(self, job):
        def coefficient(shard):
            return 1 if shard.tally.decoder.streams else shard.tally.coefficients()[shard.worker]

        slices = self.slices.get(job, [])
        assert sorted(each.number for each in slices) == list(range(job.slices))
        for terms in [each.terms.items() for each in slices] or [[(w, coefficient(w)) for w in self.accepted[job]]]:
            counts = np.zeros(self.batch_size)
            for shard, factor in terms:
                for start, stop, value in shard.spans:
                    counts[start:stop] += factor * value
            assert np.abs(counts - 1).max() < 1e-6, counts

    def steps(self):
        # The master decodes on another thread, so a job must still decode rightly long after.
        for job, _ in self.decoded:
            self._check(job)
        return sorted((job.model, job.step) for job, _ in self.decoded)


def units(rules, jobs, models, result_bytes=0):
    plan = UnitPlan(steps=0, batch_size=rules.batch_size, size=Size(gradient=result_bytes))
    return units_of(replace(plan, steps=steps) for steps in split_evenly(jobs, models))


def all_steps(jobs, models):
    return [(model, step) for model, steps in enumerate(split_evenly(jobs, models)) for step in range(steps)]


def play(spec, rules, jobs, models, latency, watch=None, reduce_config=None, result_bytes=0):
    """`latency(task)` gives the call's seconds; a negative number is a failure after that long."""
    scheduler = Scheduler(spec, rules, units(rules, jobs, models, result_bytes), reduce_config=reduce_config)
    ledger = Ledger(rules.batch_size)
    pending = []
    now = 0.0
    while True:
        fetches = []
        for action in scheduler.advance(now):
            ledger.record(action)
            fetches += [action.task] if isinstance(action, Fetch) else []
            for task in action.tasks if isinstance(action, Start) else ():
                scheduler.dispatched(task, now)
                seconds = latency(task)
                ledger.started_at[task.id] = now
                heapq.heappush(pending, (now + abs(seconds), task.id, task, seconds > 0))
        if watch:
            watch(scheduler, ledger, pending)
        if scheduler.finished:
            ledger.seconds = now
            return ledger
        if fetches:
            for task in fetches:
                scheduler.fetched(task, now)
        elif pending and pending[0][0] <= scheduler.deadline:
            now, _, task, answered = heapq.heappop(pending)
            scheduler.ended(task, now, answered=answered)
        else:
            assert scheduler.deadline < math.inf, "the scheduler waits for nothing"
            now = max(now, scheduler.deadline)


def following(pattern):
    """Latencies for a straggler pattern: one collection of slow workers for each round."""
    return lambda task: SLOW if task.round < len(pattern) and task.worker in pattern[task.round] else FAST
