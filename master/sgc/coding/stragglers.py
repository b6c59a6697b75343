"""These are the paper's straggler models, and its lower bounds on the load of any scheme that tolerates them.

A pattern is a boolean array whose last two axes are (round, worker), true for a straggler. Leading
axes, matched by arrays of parameters, judge many patterns at once.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

Pattern = NDArray[np.bool_]
Count = int | NDArray[np.int64]


def _windows(pattern: Pattern, length: int) -> list[Pattern]:
    """Return every run of `length` rounds, or the whole pattern if it is shorter."""
    return [pattern[..., start : start + length, :] for start in range(max(1, pattern.shape[-2] - length + 1))]


def _count(stragglers: Any) -> Any:
    return stragglers.view(np.uint8).sum(axis=-1, dtype=np.uint16)  # This is faster than summing booleans.


def _distinct(pattern: Pattern) -> Any:
    return _count(pattern.any(axis=-2))


def _bound(workers: int, stragglers: Count, *, period: int, late: int) -> float:
    """The same workers may straggle in `late` rounds of each period. The other calls must do all of its jobs."""
    calls = workers * period - late * min(int(stragglers), workers)
    return period / calls if calls else math.inf


class StragglerModel(ABC):
    """A straggler model is a set of patterns. If it has a pattern, it also has that pattern with fewer stragglers.

    `a | b` allows the patterns in which each window fits one of the two models.
    """

    window: int
    """A pattern fits if each run of this many rounds does."""

    @abstractmethod
    def allows(self, pattern: Pattern) -> Any:
        """Tell whether the pattern fits. It has a row for each round and a column for each worker."""

    def load_bound(self, workers: int) -> float | None:
        """Return a lower bound on the load of any scheme that tolerates the model, if one is known."""
        return None

    def __or__(self, other: "StragglerModel") -> "StragglerModel":
        return _Either(self, other)


@dataclass(frozen=True)
class _Either(StragglerModel):
    first: StragglerModel
    second: StragglerModel

    def __post_init__(self) -> None:
        object.__setattr__(self, "window", max(self.first.window, self.second.window))

    def allows(self, pattern: Pattern) -> Any:
        verdict: Any = np.True_
        for rounds in _windows(pattern, self.window):
            verdict = verdict & (self.first.allows(rounds) | self.second.allows(rounds))
        return verdict

    def load_bound(self, workers: int) -> float | None:
        return self.first.load_bound(workers)

    def __repr__(self) -> str:
        return f"{self.first} | {self.second}"


@dataclass(frozen=True)
class Bursty(StragglerModel):
    """In the (B, W, lambda) model, any `window` rounds hold at most `max_stragglers`, each within `burst` rounds."""

    burst: int
    window: int
    max_stragglers: Count

    def allows(self, pattern: Pattern) -> Any:
        verdict: Any = np.True_
        for rounds in _windows(pattern, self.window):
            verdict = verdict & (_distinct(rounds) <= self.max_stragglers)
        for gap in range(self.burst, min(self.window, pattern.shape[-2])):
            verdict = verdict & ~(pattern[..., gap:, :] & pattern[..., :-gap, :]).any(axis=(-2, -1))
        return verdict

    def load_bound(self, workers: int) -> float:
        if self.burst >= self.window:
            return _bound(workers, self.max_stragglers, period=1, late=1)
        return _bound(workers, self.max_stragglers, period=self.window - 1 + self.burst, late=self.burst)


@dataclass(frozen=True)
class Arbitrary(StragglerModel):
    """In the (N, W', lambda') model, any `window` rounds hold at most `max_stragglers`.

    Each of them straggles at most `misses` times.
    """

    misses: int
    window: int
    max_stragglers: Count

    def allows(self, pattern: Pattern) -> Any:
        verdict = np.True_
        for rounds in _windows(pattern, self.window):
            most_misses = rounds.sum(axis=-2, dtype=np.uint8).max(axis=-1)
            verdict = verdict & (_distinct(rounds) <= self.max_stragglers) & (most_misses <= self.misses)
        return verdict

    def load_bound(self, workers: int) -> float:
        return _bound(workers, self.max_stragglers, period=self.window, late=min(self.misses, self.window))


@dataclass(frozen=True)
class PerRound(StragglerModel):
    """In this model, each round holds at most `max_stragglers`, the paper's s."""

    max_stragglers: Count
    window = 1

    def allows(self, pattern: Pattern) -> Any:
        return _count(pattern).max(axis=-1) <= self.max_stragglers

    def load_bound(self, workers: int) -> float:
        return Bursty(1, 1, self.max_stragglers).load_bound(workers)
