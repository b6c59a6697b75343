"""The scheduler, the gate and the budget, against a fleet that keeps its own bill."""

import heapq
import itertools
import random

from hypothesis import given, settings
from hypothesis import strategies as st

from sgc.estimates.cost.budget import Budget
from sgc.estimates.cost.timeouts import Timeouts
from sgc.estimates.cost.usage import Meter
from sgc.fleets.budget_gate import BudgetGate
from sgc.planning.modes import mode_of
from sgc.planning.plan_builder import make_plan
from sgc.scheduling.events import Dispatched, Ended, Fetched, Tick, drive
from sgc.scheduling.instructions import Cancel, Decode, DownloadCheckpoint, Fetch, PublishTerms, SegmentResult, Start
from sgc.scheduling.scheduler import Scheduler
from sgc.scheduling.unit import units_of
from sgc.sweeps.expansion import load_config
from sgc_worker.train.progress import Progress
from sgc_worker.wire.protocol import TERMS_POLL_SECONDS, TERMS_WAIT_SECONDS

USD_PER_SECOND = 2 * 0.0000166667
USD_PER_REQUEST = 0.2e-6
USD_PER_BYTE = 0.09 / 2**30
USD_PER_WRITE = 5e-6
USD_PER_READ = 0.4e-6
TIMEOUT = 300
COLD = 10
BATCH = 256
SECONDS_PER_SAMPLE = 0.00055
SCHEMES = st.sampled_from(["uncoded", "gc", "m-sgc", "sr-sgc", "hedged", "solo"])
DECODINGS = st.sampled_from(["master", "fleet"])
SIZES = st.sampled_from([100, 270_000])


class Billing:
    """A worker does as the real one: it ends by its deadline, and a segment returns early if that is near."""

    clock = "wall"
    settled_at = 0.0

    def __init__(self, seed, parameters, hung=0.0, broken=0.0, cold=0.0):
        self._chance = random.Random(seed)
        self._bytes = 4 * parameters
        self._rates = (hung, broken, cold)
        self._events = []
        self._order = itertools.count()
        self._now = 0.0
        self.dollars = 0.0
        self._task_list_at = 0.0

    def now(self):
        return self._now

    def apply(self, action):
        for task in action.tasks if isinstance(action, Start) else ():
            for event in (Dispatched([task], self._now), self._call(task)):
                heapq.heappush(self._events, (event.time, next(self._order), event))
        if isinstance(action, Fetch):
            self.dollars += USD_PER_READ + self._bytes // action.task.slice.job.slices * USD_PER_BYTE
            heapq.heappush(self._events, (self._now, next(self._order), Fetched(action.task, self._now)))
        elif isinstance(action, Decode | PublishTerms):
            self.dollars += USD_PER_WRITE
        elif isinstance(action, Cancel) and self._now >= self._task_list_at + 0.25:
            self.dollars += USD_PER_WRITE
            self._task_list_at = self._now
        elif isinstance(action, DownloadCheckpoint):
            self.dollars += USD_PER_READ + 3 * self._bytes * USD_PER_BYTE

    def next_event(self, deadline):
        if self._events and self._events[0][0] <= deadline:
            self._now, _, event = heapq.heappop(self._events)
            return event
        self._now = max(self._now, deadline)
        return Tick(self._now)

    def drain(self):
        return (event for *_, event in self._events if isinstance(event, Ended))

    def _call(self, task):
        hung, broken, cold = (self._chance.random() < rate for rate in self._rates)
        seconds = self._chance.uniform(0.5, 0.9) + COLD * cold * self._chance.random()
        segment = task.segments[0] if task.segments else None
        is_early = task.slice and not task.slice.job.decodable
        if is_early:  # At worst, it polls for as long as it may, and gives up.
            seconds += TERMS_WAIT_SECONDS
        results = None
        if segment:
            steps = int(
                min(
                    segment.stop - segment.start, max(1, 0.4 * (task.deadline - seconds) / (BATCH * SECONDS_PER_SAMPLE))
                )
            )
            results = [SegmentResult(Progress(steps=segment.start + steps), "key")]
        computing = (steps * BATCH if segment else task.samples) * SECONDS_PER_SAMPLE
        seconds = min(TIMEOUT if hung else seconds + computing, task.deadline)
        answered = seconds < task.deadline
        size = len(task.shards) * self._bytes
        stored = 0
        if is_early:
            self.dollars += min(seconds, TERMS_WAIT_SECONDS) // TERMS_POLL_SECONDS * USD_PER_READ
            answered = False
        if task.is_reduced_by_fleet:
            stored = self._bytes // task.slice.job.slices if task.slice else size
            size = 0
            self.dollars += answered * (USD_PER_READ + USD_PER_WRITE) + USD_PER_READ * len(
                task.slice.terms if task.slice else ()
            )
        self.dollars += (
            seconds * USD_PER_SECOND + USD_PER_REQUEST + USD_PER_READ * len(task.shards) + bool(segment) * USD_PER_WRITE
        )
        self.dollars += answered * size * USD_PER_BYTE + computing // (2 if segment else 0.25) * USD_PER_READ
        if broken:
            heard = seconds * self._chance.random()
            return Ended(task, self._now + heard, "failed", heard, billing="unknown")
        if not answered:
            return Ended(task, self._now + seconds, "failed", seconds)
        return Ended(task, self._now + seconds, "answered", seconds, size, stored, computing, None, results)


def run_out_of_money(fleet, scheme, decode, workers, parameters, limit):
    sizes = {"workers": workers, "models": 4, "jobs": 10**6, "batch_size": BATCH, "parameters": parameters}
    plan = make_plan(load_config(None, {"scheme": scheme, "decode": decode, **sizes}).run)
    workload = mode_of(plan.spec).adapted(plan.workload())
    meter = Meter(workload)
    promised = [0.0]
    gate = BudgetGate(fleet, Timeouts(TIMEOUT, COLD, tight=True), Budget(meter, limit, promised.append), plan.latencies)
    scheduler = Scheduler(
        plan.spec, workload.scheduler_config, units_of(workload.unit_plans), reduce_config=workload.reduce_config
    )
    for message in drive(scheduler, gate):
        meter.record(message)
        if gate.exhausted:
            scheduler.give_up()
        assert fleet.dollars <= promised[-1] <= limit, "a master that is killed now has left a true bound"
    assert fleet.dollars <= limit


@settings(max_examples=120)
@given(
    SCHEMES,
    DECODINGS,
    st.integers(4, 24),
    SIZES,
    st.floats(0, 0.02),
    st.integers(),
    *[st.sampled_from([0, 0.02, 0.2, 1])] * 3,
)
def test_the_bill_never_passes_the_budget(scheme, decode, workers, parameters, limit, seed, hung, broken, cold):
    run_out_of_money(Billing(seed, parameters, hung, broken, cold), scheme, decode, workers, parameters, limit)


@settings(max_examples=40)
@given(SCHEMES, DECODINGS, st.integers(4, 24), SIZES, st.floats(0.006, 0.03), st.integers())
def test_with_no_faults_a_run_can_use_four_fifths_of_it(scheme, decode, workers, parameters, limit, seed):
    fleet = Billing(seed, parameters)
    run_out_of_money(fleet, scheme, decode, workers, parameters, limit)
    assert fleet.dollars >= 0.8 * limit
