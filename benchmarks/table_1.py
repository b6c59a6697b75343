"""This benchmark asks why the simulation's run times differ from those of the paper's Table 1. Nothing is tuned."""

import sys
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.common import PAPER_SIZE
from sgc.config.settings import RunSettings
from sgc.estimates.latency.traces import Trace, write_trace
from sgc.planning.trace_reader import read_trace
from sgc.reproduction import published, tasks
from sgc.reproduction.experiment import process_pool
from tests.support.project import TRACES

SLOPE = 0.00055
SEEDS = 3
FAMILIES = list(published.TABLE_1)


def runs_on(pool, trace, jobs=published.JOBS, seeds=SEEDS):
    rules = PAPER_SIZE | {"close": "paper", "code": "cyclic", "seconds_per_sample": SLOPE, "jobs": jobs}
    setups = [
        [tasks.Setup(RunSettings(scheme=family, seed=seed, trace=str(trace), **rules)) for seed in range(seeds)]
        for family in FAMILIES
    ]
    futures = [[pool.submit(tasks.simulated_run, setup) for setup in row] for row in setups]
    return [[future.result() for future in row] for row in futures]


def seconds_of(runs, scale=1.0):
    return np.array([scale * np.mean([run.seconds for run in row]) for row in runs])


def show(name, seconds):
    lead = 1 - seconds[FAMILIES.index("m-sgc")] / seconds[FAMILIES.index("gc")]
    print(f"| {name} | {' | '.join(f'{each:,.0f}' for each in seconds)} | {lead:.0%} |", flush=True)


def saved(folder, name, seconds):
    path = Path(folder, f"{name}.csv")
    write_trace(path, Trace(seconds, np.ones_like(seconds), np.ones(seconds.shape, bool)))
    return path


def without_load(name):
    trace = read_trace(TRACES / f"{name}.csv")
    return trace.seconds - SLOPE * (trace.samples - 1)


def main(pool, folder):
    paper = np.array([row.seconds for row in published.TABLE_1.values()])
    print(f"| Seconds for 480 jobs | {' | '.join(FAMILIES)} | M-SGC's lead over GC |")
    show("Published", paper)
    runs = runs_on(pool, TRACES / "cnn-canada.csv", seeds=10)
    ours = seconds_of(runs)
    show("`cnn-canada.csv`", ours)
    for name in ("cnn-canada-loads", "cnn-sydney"):
        show(f"`{name}.csv`", seconds_of(runs_on(pool, TRACES / f"{name}.csv")))
    show("Its first 26 jobs, scaled up", seconds_of(runs_on(pool, TRACES / "cnn-canada.csv", 26, 1), 480 / 26))
    longer = without_load("cnn-canada-loads")
    for part in range(5):
        trace = saved(folder, f"part-{part}", longer[30 * part :][:30])
        show(f"Rounds {30 * part} to {30 * part + 29} of the loads' trace", seconds_of(runs_on(pool, trace)))
    show(
        "`cnn-canada.csv`, plus the paper's decoding times",
        ours + np.array([*(0.48 * each[0] for each in published.TABLE_4.values()), 0]),
    )

    print("\nSeconds per round that are missing:", np.round((paper - ours) / published.JOBS, 2))
    fastest = [min(min(run.round_seconds) for run in row) for row in runs[:3]]
    print("Fastest round:", np.round(fastest, 2), "against", [each[3] / 1e3 for each in published.TABLE_4.values()])
    print("Wait-outs:", [round(np.mean([run.wait_outs for run in row])) for row in runs])
    print("Deviation over the seeds:", np.round([np.std([run.seconds for run in row], ddof=1) for row in runs], 1))
    for name in ("cnn-canada", "cnn-canada-loads", "cnn-sydney"):
        seconds = without_load(name) + SLOPE * 15
        slowest = seconds.max(axis=1)
        print(
            f"{name}: a round's slowest call takes {slowest.mean():.2f} s on average, and {slowest.max():.2f} s at most"
        )
    print(f"The paper's uncoded rounds take {paper[-1] / published.JOBS:.2f} s on average")


if __name__ == "__main__":
    if not TRACES.is_dir():
        print("Skipped: this benchmark needs the recordings.")
        sys.exit()
    with process_pool() as processes, tempfile.TemporaryDirectory() as scratch:
        main(processes, scratch)
