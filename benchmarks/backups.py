"""This benchmark simulates a map of 1,000 items on recorded latencies, with backups and without.

The scheduler and the meter are the real ones. The items' times are log-normal, so some items are merely large.
A trace does not say whether a call was late before its worker's code or after it. So each case gets half the seeds.
A call that has lost to its backup is billed to its end.
"""

import heapq
import itertools
import math
from statistics import fmean

import numpy as np

from sgc.config.function_config import FunctionConfig
from sgc.config.settings import RunSettings
from sgc.estimates.cost.timeouts import COLD_START_SECONDS
from sgc.estimates.cost.usage import Meter, dollars
from sgc.functions.inputs import Inputs
from sgc.functions.kind import FunctionKind
from sgc.planning.plan_builder import make_plan
from sgc.planning.trace_reader import read_trace
from sgc.runs.folder import RunManifest
from sgc.scheduling.events import Dispatched, Ended, Stalled, Tick, drive
from sgc.scheduling.instructions import CommitSegment, Report, SegmentResult, Start
from sgc.scheduling.scheduler import Scheduler
from sgc_worker.train.progress import Progress
from sgc_worker.wire.protocol import heartbeat_times
from tests.support.project import TRACES

ITEMS = 1000
WORKERS = 256
SEEDS = range(60)
_NAMES = ("cnn-canada", "cnn-sydney", "bare-calls", "resnet-canada")


class SimulatedFleet:
    def __init__(self, latencies, item_seconds, seed):
        self._latencies = latencies
        self._item_seconds = item_seconds
        self._seed = seed
        self._calls = {}
        self._now = 0.0
        self._queue = []
        self._order = itertools.count()
        self._out = 0
        self._most_out = 0

    def now(self):
        return self._now

    def apply(self, instruction):
        if isinstance(instruction, Start):
            self._push(Dispatched(instruction.tasks, self._now))
            for task in instruction.tasks:
                self._call(task)

    def next_event(self, deadline):
        if self._queue and self._queue[0][0] <= deadline:
            self._now, _, event = heapq.heappop(self._queue)
            self._out -= isinstance(event, Ended)
            return event
        self._now = max(self._now, deadline)
        return Tick(self._now)

    def drain(self):
        return (event for _, _, event in self._queue if isinstance(event, Ended))

    def _call(self, task):
        """The first call of an item has the same latency with backups and without."""
        first = task.units[0].index
        self._calls[first] = self._calls.get(first, 0) + 1
        latency = np.random.default_rng([self._seed, first, self._calls[first]]).choice(self._latencies)
        computing = sum(self._item_seconds[unit.index] for unit in task.units)
        seconds = latency + computing
        report = Report(b"", None, 0, only_failed=False)
        results = [SegmentResult(Progress(steps=segment.stop), report=report) for segment in task.segments]
        self._push(
            Ended(task, self._now + seconds, "answered", seconds, compute_seconds=computing, segment_results=results)
        )

        self._out += 1
        is_cold = self._out > self._most_out
        self._most_out = max(self._out, self._most_out)
        if task.sends_heartbeats:
            began = latency * (self._seed % 2)
            beats = heartbeat_times(task.segments[0].seconds)
            for beat, deadline in zip(beats, task.heartbeat_deadlines(is_cold * COLD_START_SECONDS), strict=False):
                if deadline >= seconds:
                    return
                if beat > computing or began + beat > deadline:
                    self._push(Stalled(task, self._now + deadline))
                    return

    def _push(self, event):
        heapq.heappush(self._queue, (event.time, next(self._order), event))


def simulate(latencies, median_seconds, seed, backups):
    """Return the map's seconds, its dollars and its number of backups."""
    plan = make_plan(RunSettings(scheme="solo", workers=WORKERS, backups=backups))
    config = FunctionConfig(command="map", function="f", items=ITEMS)
    run = FunctionKind().build(config, Inputs(objects="", file=None, bundles=[]), {}, plan, RunManifest.new())
    item_seconds = np.random.default_rng(seed).lognormal(math.log(median_seconds), 0.5, ITEMS)
    fleet = SimulatedFleet(latencies, item_seconds, seed)
    meter = Meter(run.workload)
    for message in drive(Scheduler(run.plan.spec, run.workload.scheduler_config, run.units), fleet):
        meter.record(message)
        if isinstance(message, CommitSegment):
            message.segment.unit.progress = message.segment_result.progress
    for ended in fleet.drain():
        meter.record(ended)
    assert not any(unit.steps_left for unit in run.units)
    return fleet.now(), dollars(meter.usage, run.workload), meter.usage.backups


def compare(name, median_seconds):
    latencies = read_trace(TRACES / f"{name}.csv").seconds.ravel()
    (seconds, cost, _), (our_seconds, our_cost, backups) = (
        map(fmean, zip(*(simulate(latencies, median_seconds, seed, backups) for seed in SEEDS), strict=True))
        for backups in (False, True)
    )
    time_verdict = "met" if our_seconds < 0.99 * seconds else "NOT SHORTER"
    cost_verdict = "met" if our_cost <= 1.1 * cost else "MISSED"
    print(
        f"{name:14} items of {median_seconds:2} s: {our_seconds:6.1f} / {seconds:6.1f} s = {our_seconds / seconds:.2f} "
        f"({time_verdict}); ${our_cost:.4f} / ${cost:.4f} = {our_cost / cost:.3f} ({cost_verdict}); "
        f"{backups:.1f} backups"
    )


if __name__ == "__main__":
    if not TRACES.is_dir():
        raise SystemExit("The paper's recorded traces are not beside the project.")
    print(f"Simulated: {ITEMS:,} items on {WORKERS} workers, with backups / without, over {len(SEEDS)} seeds")
    for name, median_seconds in itertools.product(_NAMES, (1, 10)):
        compare(name, median_seconds)
