"""`Latencies` gives the latency of any task, from a trace.

A task of k samples on worker i in round r takes `seconds[r, i] + slope * (k - samples[r, i])`.
A call with no slot in a round (a backup, or any call of `hedged`) draws from the whole trace.
"""

import copy
from collections.abc import Iterator
from statistics import NormalDist
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sgc.estimates.latency.traces import Trace

DEFAULT_SLOPE = 0.00055
"""One sample of the paper's CNN takes this many seconds on Lambda."""


class Quantiles(NamedTuple):
    """Each of these shares of the calls took at most this long. The two extremes stand at half a call's share."""

    shares: tuple[float, ...]
    seconds: tuple[float, ...]
    samples: int


CNN_CALLS = Quantiles(
    (0.5 / 7680, 0.1, 0.5, 0.75, 0.9, 0.95, 0.99, 1 - 0.5 / 7680), (0.54, 0.61, 0.64, 0.69, 0.89, 1.11, 1.45, 2.25), 1
)
"""The paper's authors recorded these for 256 workers."""
_ROUND_TO_ROUND_CORRELATION = 0.2
"""With this value, about a tenth of the stragglers straggle again, as in the recording."""
_MODEL_ROUNDS = 500
_RESAMPLED_RUN = 5
"""Rounds are resampled in runs, which keeps the trace's bursts."""


def built_in_trace(workers: int, seed: int, rounds: int = _MODEL_ROUNDS, calls: Quantiles = CNN_CALLS) -> Trace:
    scores = np.random.default_rng([seed, 0]).standard_normal((rounds, workers))
    keep = _ROUND_TO_ROUND_CORRELATION
    for index in range(1, rounds):
        scores[index] = keep * scores[index - 1] + (1 - keep**2) ** 0.5 * scores[index]
    seconds = np.interp(scores, [NormalDist().inv_cdf(share) for share in calls.shares], calls.seconds)
    return Trace(seconds, np.full_like(seconds, calls.samples), np.ones(seconds.shape, bool))


def fit_slope(trace: Trace) -> float | None:
    """Fit the seconds per sample to each round's median at each load. Return None if the trace cannot tell."""
    points = [
        (load, np.median(seconds[answered & (samples == load)]))
        for seconds, samples, answered in zip(trace.seconds, trace.samples, trace.answered, strict=True)
        for load in np.unique(samples[answered])
    ]
    loads, medians = np.array(points).T
    if loads.max() < 1.5 * loads.min() or loads.max() == loads.min():
        return None
    loads = loads - loads.mean()
    medians = medians - medians.mean()
    slope = float(loads @ medians / (loads @ loads))
    residuals = medians - slope * loads
    doubt = 4 * float(np.sqrt(residuals @ residuals / max(1, len(loads) - 2) / (loads @ loads)))
    if slope > doubt or abs(slope) + doubt < DEFAULT_SLOPE:
        return max(slope, 0.0)
    return None


class Latencies:
    """`base` is the trace with each call's own load taken off."""

    def __init__(self, trace: Trace, slope: float, seed: int, *, keeps_order: bool = False) -> None:
        """With `keeps_order`, a long run meets the trace again from its start, so that no burst is cut short."""
        self._keeps_order = keeps_order
        self.slope = slope
        self.seed = seed
        self.rounds = len(trace.seconds)
        base = trace.seconds - slope * trace.samples
        # A call that never returned lasts as long as it was watched, plus a fresh call.
        # A missing entry counts as a fresh call.
        lost = ~trace.answered
        fresh = np.random.default_rng([seed, 1]).choice(base[trace.answered], lost.sum())
        base[lost] = np.nan_to_num(trace.seconds[lost]) + fresh
        self.base: NDArray[np.float64] = base
        self.shortest_seconds = float(base.min())
        self._mean = float(base.mean())
        self._row: tuple[int, list[float]] = (-1, [])

    def with_slope(self, slope: float) -> "Latencies":
        """Return these latencies for another model than the one that the trace was recorded with."""
        other = copy.copy(self)
        other.slope = slope
        return other

    def source_round(self, number: int) -> int:
        if number < self.rounds or self._keeps_order:
            return number % self.rounds
        run, offset = divmod(number - self.rounds, _RESAMPLED_RUN)
        return (int(np.random.default_rng([self.seed, 2, run]).integers(self.rounds)) + offset) % self.rounds

    def row(self, number: int) -> list[float]:
        if self._row[0] != number:
            self._row = (number, self.base[self.source_round(number)].tolist())
        return self._row[1]

    def draws(self) -> Iterator[float]:
        generator = np.random.default_rng([self.seed, 3])
        pool = self.base.reshape(-1)
        while True:
            yield from generator.choice(pool, 256).tolist()

    def typical_seconds(self, samples: float) -> float:
        return self._mean + self.slope * samples
