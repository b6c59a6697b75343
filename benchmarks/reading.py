"""This benchmark measures the time and memory to prepare a table and to predict it, up to the longest allowed."""

import multiprocessing
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from itertools import pairwise
from pathlib import Path

import numpy as np

from benchmarks.common import peak_mb, train
from sgc.commands.predict import predict
from tests.support.tables import definition, mixed_frame

SHORT = 200
LENGTHS = (26_000, 260_000, 2_600_000)


def write(path, rows):
    frame = mixed_frame(rows)
    generator = np.random.default_rng(0)
    numbers = {f"n{index}": generator.normal(size=rows).round(4) for index in range(4)}
    frame.assign(price=frame.price.map("${:,.2f}".format), note=frame.id.map("Order no. {}".format), **numbers).to_csv(
        path, index=False
    )


def prepare(folder, rows):
    definition(Path(folder, f"{rows}.csv"), validation=None, scale=None)


def predict_all(folder, rows):
    predict(f"{folder}/run", f"{folder}/{rows}.csv", Path(folder, "predictions.csv"), "best")


def measure(action, folder, rows):
    """Seconds, and the megabytes by which the peak grows, once a short table has loaded the libraries."""
    action(folder, SHORT)
    Path("/proc/self/clear_refs").write_text("5")  # Forget the parent's peak.
    before = peak_mb()
    started = time.perf_counter()
    action(folder, rows)
    return time.perf_counter() - started, peak_mb() - before


if __name__ == "__main__":
    with (
        tempfile.TemporaryDirectory() as folder,
        ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), max_tasks_per_child=1) as fresh,
    ):
        for rows in (SHORT, *LENGTHS):
            write(Path(folder, f"{rows}.csv"), rows)
        train(fleet="local", data=f"{folder}/{SHORT}.csv", target="label", models=1, jobs=5, out=Path(folder, "run"))
        for action in (prepare, predict_all):
            found = [fresh.submit(measure, action, folder, rows).result() for rows in LENGTHS]
            for rows, (seconds, memory) in zip(LENGTHS, found, strict=True):
                size = Path(folder, f"{rows}.csv").stat().st_size / 2**20
                print(f"{action.__name__:12} {rows:9,} rows, {size:5.1f} MiB: {seconds:6.2f} s, {memory:6.0f} MB")
            for short, long in pairwise(found):
                seconds, memory = np.divide(long, short)
                verdict = "met" if max(seconds, memory) <= 13 else "MISSED"
                print(
                    f"  Ten times the rows: {seconds:.1f} times the time, {memory:.1f} the memory"
                    f"  (at most 13: {verdict})"
                )
