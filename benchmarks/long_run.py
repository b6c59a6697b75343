"""This benchmark measures what a run's length adds to its end, to its report, and to reading its trace.

Memory is measured on Linux only.
"""

import json
import multiprocessing
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np

from benchmarks.common import peak_mb, train
from sgc.config.settings import RunSettings
from sgc.planning.trace_reader import read_trace
from sgc.reporting.report import write_report
from sgc.runs.event_log import EventLog
from sgc.runs.folder import RunFolder

WORKERS = 256
SHORT = 1000
LONG = 4000


def stretch(folder, rounds):
    """A real run of one round, whose record is then repeated with fresh latencies."""
    train(fleet="local", model="mlp", scheme="uncoded", workers=WORKERS, models=1, jobs=1, out=folder.path)
    start, *events = map(json.loads, folder.event_log.read_text().splitlines())
    chance = np.random.default_rng(0)
    with folder.event_log.open("w") as file:
        print(json.dumps(start, separators=(",", ":")), file=file)
        for number in range(rounds):
            for event, seconds in zip(events, (0.6 + chance.exponential(0.1, len(events))).round(6), strict=True):
                own = {"round": number, "step": number, "seconds": seconds, "time": float(number)}
                print(
                    json.dumps({key: own.get(key, value) for key, value in event.items()}, separators=(",", ":")),
                    file=file,
                )


def resume_after_a_kill(folder):
    folder.trace.unlink()
    resume_and_end(folder)


def resume_and_end(folder):
    EventLog(folder, None, WORKERS).close()


def report(folder):
    write_report([folder.path], None, RunSettings(), print)


def read_its_trace(folder):
    read_trace(folder.trace)


def measure(action, folder):
    Path("/proc/self/clear_refs").write_text("5")  # Forget the peak so far.
    before = peak_mb()
    started = time.perf_counter()
    action(folder)
    return time.perf_counter() - started, peak_mb() - before


if __name__ == "__main__":
    with (
        tempfile.TemporaryDirectory() as parent,
        ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), max_tasks_per_child=1) as fresh,
    ):
        folders = [RunFolder(Path(parent, str(rounds))) for rounds in (SHORT, LONG)]
        for folder in folders:
            fresh.submit(stretch, folder, int(folder.path.name)).result()
        for action in (resume_after_a_kill, resume_and_end, report, read_its_trace):
            (_, short), (seconds, long) = (fresh.submit(measure, action, folder).result() for folder in folders)
            a_call = (long - short) * 2**20 / (LONG - SHORT) / WORKERS
            print(
                f"{action.__name__}: {seconds:.1f} s and {long:.0f} MB for {LONG:,} rounds, "
                f"{short:.0f} MB for {SHORT:,}: {a_call:.0f} bytes for each further call"
            )
