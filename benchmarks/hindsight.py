"""This benchmark tunes on the first half of each recorded trace, and runs the choice on the second."""

import statistics
import sys
import tempfile
from pathlib import Path

import sgc
from benchmarks.common import PAPER_SIZE, show
from sgc.estimates.latency.traces import write_trace
from sgc.planning.trace_reader import read_trace
from tests.support.project import TRACES

if not TRACES.is_dir():
    print("hindsight: skipped, since the paper's recorded traces are not beside the project")
    sys.exit()

shared = PAPER_SIZE | {"jobs": 240, "seconds_per_sample": 0.00055, "solo": False}
with tempfile.TemporaryDirectory() as folder:
    for path in sorted(TRACES.glob("*.csv")):
        trace = read_trace(path)
        first = Path(folder, "first.csv")
        second = Path(folder, "second.csv")
        middle = len(trace.seconds) // 2
        write_trace(first, trace.rounds(slice(middle)))
        write_trace(second, trace.rounds(slice(middle, None)))
        choice = sgc.tune(trace=first, **shared).candidates[0].scheme
        hindsight = sgc.tune(trace=second, **shared)
        seconds = {
            scheme: statistics.fmean(
                sgc.simulate(trace=second, scheme=scheme, seed=seed, **shared).seconds / 240 for seed in (1, 2, 3)
            )
            for scheme in {choice, hindsight.candidates[0].scheme, *(each.scheme for each in hindsight.trade_off)}
        }
        show(f"{path.stem}: {choice}", seconds[choice], min(seconds.values()), 1.1, "s")
