"""In the Gilbert-Elliott model, each worker moves at random between two states: straggling and not straggling."""

import math
from dataclasses import dataclass, fields
from typing import Self

import numpy as np

from sgc.coding.spec_text import entries
from sgc.errors import InputError
from sgc.estimates.latency.call_latency import CNN_CALLS
from sgc.estimates.latency.traces import Trace
from sgc.messages import Setting, suggestion

NAME = "gilbert-elliott"
_CALLS = 2**20
_LEAST_ROUNDS = 500
_MOST_ROUNDS = 20_000
_MOST_SLOWDOWN = 10_000


@dataclass(frozen=True)
class GilbertElliott:
    """With the defaults, about 5% of the calls straggle and a tenth of those again, as in the authors' recording."""

    p_n: float = 0.05
    """A worker that does not straggle begins to in the next round, with this probability."""
    p_s: float = 0.9
    """A straggler recovers in the next round, with this probability."""
    slowdown: float = 3.0
    """A straggler's call takes this many times as long, apart from its computing."""

    @classmethod
    def parse(cls, text: str) -> Self:
        name, _, listed = text.partition(":")
        subject = Setting("latencies", text)
        if name.strip().lower() != NAME:
            raise InputError(subject + " is no model", remedy=suggestion(name, [NAME]))
        given = {}
        for key, value in entries("latencies", text, listed, [field.name for field in fields(cls)]):
            try:
                given[key] = float(value)
            except ValueError:
                given[key] = math.nan
        model = cls(**given)
        if not (0 <= model.p_n <= 1 and 0 < model.p_s <= 1):
            raise InputError(subject + ": p_n must be from 0 to 1, and p_s above 0 and at most 1")
        if not 1 <= model.slowdown <= _MOST_SLOWDOWN:
            raise InputError(subject + f": slowdown must be from 1 to {_MOST_SLOWDOWN:,}")
        return model

    @property
    def straggling_share(self) -> float:
        return self.p_n / (self.p_n + self.p_s)

    @property
    def note(self) -> str:
        return (
            f"Latencies come from a Gilbert-Elliott model: {self.straggling_share:.1%} of the calls take "
            f"{self.slowdown:g} times as long, in bursts of {1 / self.p_s:.3g} rounds on average."
        )

    def trace(self, workers: int, seed: int) -> Trace:
        """A call that does not straggle is a built-in one that takes less than twice the shortest time."""
        rounds = min(max(_CALLS // workers, _LEAST_ROUNDS), _MOST_ROUNDS)
        generator = np.random.default_rng([seed, 4])
        draws = generator.random((rounds, workers))
        straggles = draws < self.straggling_share
        for number in range(1, rounds):
            straggles[number] = np.where(straggles[number - 1], draws[number] >= self.p_s, draws[number] < self.p_n)
        usual_share = np.interp(2 * CNN_CALLS.seconds[0], CNN_CALLS.seconds, CNN_CALLS.shares)
        seconds = np.interp(usual_share * generator.random(draws.shape), CNN_CALLS.shares, CNN_CALLS.seconds)
        seconds[straggles] *= self.slowdown
        return Trace(seconds, np.ones_like(seconds), np.ones(seconds.shape, bool))
