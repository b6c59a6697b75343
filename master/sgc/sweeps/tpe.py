"""`propose` asks Optuna's TPE sampler for one wave of trials.

Each wave gets a new study, which is told the earlier trials in their order. So a wave depends only on the seed and
on the scores, and a resume needs no state of the sampler's.
"""

import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import optuna
from optuna.distributions import BaseDistribution, CategoricalDistribution, FloatDistribution, IntDistribution
from optuna.trial import TrialState

from sgc.sweeps import search_space
from sgc.sweeps.ranking import is_numeric
from sgc.sweeps.search_space import Point, Space
from sgc_worker.train.seeds import derive_seed

_MOST_ASKS = 4
"""After this many points that were drawn before, the trial gets a random one that was not."""


def propose(space: Space, seed: int, earlier: Mapping[int, Point], order: Mapping[int, int], count: int) -> list[Point]:
    """`earlier` has each trial's point, and `order` its place in the ranking. TPE uses no more of a score than that."""
    axes = {name: _Axis(name, options) for name, options in space.items()}
    distributions = {name: axis.distribution for name, axis in axes.items()}
    points = search_space.Points(space, seed, earlier.values())
    with _quietly():
        sampler = optuna.samplers.TPESampler(
            seed=derive_seed(seed, max(earlier)) % 2**32,
            n_startup_trials=1,  # The first wave was random.
            multivariate=True,
            constant_liar=True,  # This spreads out a wave's trials, which are all asked for before any is told.
        )
        study = optuna.create_study(direction="minimize", sampler=sampler)
        for number, point in earlier.items():
            study.enqueue_trial({name: axis.parameter_of(point[name]) for name, axis in axes.items()})
            study.tell(study.ask(distributions), order[number])

        def next_point() -> Point:
            for _ in range(_MOST_ASKS):
                trial = study.ask(distributions)
                point = {name: axis.value_of(trial.params[name]) for name, axis in axes.items()}
                if points.is_new(point):
                    return points.take(point)
                study.tell(trial, state=TrialState.FAIL)
            return points.draw()

        return [next_point() for _ in range(count)]


class _Axis:
    """An axis is one setting, as Optuna sees it.

    A list becomes its positions, which keep their order if it holds numbers.
    """

    def __init__(self, name: str, options: Any) -> None:
        self._limits = options
        self._values: list[Any] = []
        self.distribution: BaseDistribution
        if isinstance(options, list):
            self._values = search_space.distinct(options)
            if is_numeric(self._values) and len(self._values) > 2:
                self._values.sort()
                self.distribution = IntDistribution(0, len(self._values) - 1)
            else:
                self.distribution = CategoricalDistribution(range(len(self._values)))
        elif search_space.is_whole_range(name, options):
            self.distribution = IntDistribution(options["low"], options["high"], log=options.get("log", False))
        else:
            self.distribution = FloatDistribution(options["low"], options["high"], log=options.get("log", False))

    def parameter_of(self, value: Any) -> Any:
        return self._values.index(value) if self._values else value

    def value_of(self, parameter: Any) -> Any:
        if self._values:
            return self._values[parameter]
        if isinstance(self.distribution, IntDistribution):
            return parameter
        return search_space.rounded(parameter, self._limits)


@contextmanager
def _quietly() -> Iterator[None]:
    """Optuna logs each study, and calls these options experimental."""
    verbosity = optuna.logging.get_verbosity()
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    try:
        with warnings.catch_warnings(action="ignore", category=optuna.exceptions.ExperimentalWarning):
            yield
    finally:
        optuna.logging.set_verbosity(verbosity)
