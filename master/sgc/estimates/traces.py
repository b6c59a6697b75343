"""Traces: how long each worker's call took in each round.

The file is a table with the columns `round`, `worker`, `samples` and `seconds`, and optionally
`answered` (0 for a call that never did). That is format 1. A later one will have a `format` column.
"""

import csv
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sgc.scheduling.events import Ended
from sgc_worker.stores import replacing

FORMAT = 1
COLUMNS = ("round", "worker", "samples", "seconds")


@dataclass(frozen=True)
class Trace:
    """Arrays by round and worker. Where no call was made, `seconds` is NaN and `answered` false."""

    seconds: NDArray[np.float64]
    samples: NDArray[np.float64]
    answered: NDArray[np.bool_]

    def rounds(self, which: slice) -> "Trace":
        return Trace(self.seconds[which], self.samples[which], self.answered[which])

    @property
    def gaps(self) -> int:
        return int(np.isnan(self.seconds).sum())


class Call(NamedTuple):
    """`round` is None for a call that had no seat in a round."""

    round: int | None
    worker: int
    samples: int
    seconds: float
    answered: bool


def call_of_leg(seconds: float, compute_seconds: float) -> Call:
    """Its overhead alone counts."""
    return Call(None, 0, 0, max(0.0, seconds - compute_seconds), answered=True)


def call_of(ended: Ended) -> Call | None:
    """None for a call that repeats a seat of its round, or was never sent."""
    task = ended.task
    if task.leg:
        return None if ended.compute_seconds is None else call_of_leg(ended.seconds, ended.compute_seconds)
    if ended.outcome == "unsent" or (task.round is not None and task.reason != "first"):
        return None
    return Call(task.round, task.worker, task.samples, ended.seconds, ended.outcome == "answered")


def from_calls(calls: Iterable[Call], workers: int) -> Trace | None:
    """Calls with no round are laid into rounds of their own, in order. None if no call answered."""
    rows: dict[tuple[bool, int], int] = {}
    cells, loose = [], 0
    for number, worker, *values in calls:
        key = (True, loose // workers) if number is None else (False, number)
        cells.append((rows.setdefault(key, len(rows)), loose % workers if number is None else worker, *values))
        loose += number is None
    if not any(cell[-1] for cell in cells):
        return None
    round_index, worker_index, samples, seconds, answered = np.array(cells, float).T
    return assemble(
        (len(rows), workers), (round_index.astype(int), worker_index.astype(int)), samples, seconds, answered
    )


def assemble(shape: tuple[int, int], cells: tuple[NDArray[np.intp], ...], *columns: NDArray[np.generic]) -> Trace:
    trace = Trace(np.full(shape, np.nan), np.zeros(shape), np.zeros(shape, bool))
    trace.samples[cells], trace.seconds[cells], trace.answered[cells] = columns
    return trace


def write_trace(path: Path, trace: Trace) -> None:
    made = ~np.isnan(trace.seconds)
    columns = (
        *np.nonzero(made),
        trace.samples[made].astype(int),
        trace.seconds[made].round(6),
        trace.answered[made] * 1,
    )
    with replacing(path) as partial, partial.open("w", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow([*COLUMNS, "answered"])
        writer.writerows(zip(*(column.tolist() for column in columns), strict=True))
