"""This module decides how many trials each wave has, and how long their models train.

The sizes follow from the settings alone, so faults and the number of workers change no trial.
"""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from sgc.config.run_config import Config, Sweep
from sgc.config.settings import ModelSettings, RunSettings, check
from sgc.errors import InputError
from sgc.messages import Setting
from sgc.scheduling.config import split_evenly

_SMALLEST_WAVE = 2
_FIRST_WAVE = 10
"""TPE learns from this many random trials first, as it does in Optuna, unless that is over half of them."""


def wave_sizes(run: RunSettings, sweep: Sweep) -> list[list[int]]:
    """Return the waves that are still to come. Each has the number of trials that it takes from each search."""
    left = sweep.trials_left(run.trials)
    trials = run.trials or 1
    first_size = trials
    later_size = trials
    if run.sampler == "tpe":
        # Halving needs enough trials in a wave to stop some.
        later_size = max(_SMALLEST_WAVE, math.ceil(math.sqrt(trials)), math.ceil(run.halving or 0))
        first_size = max(later_size, min(_FIRST_WAVE, trials // 2))
    size = later_size if sweep.draws else first_size
    waves = []
    while any(left):
        wave = [count if count < size + size / 2 else size for count in left]  # A short last wave joins this one.
        waves.append(wave)
        left = [count - taken for count, taken in zip(left, wave, strict=True)]
        size = later_size
    return waves


def later_models(run: RunSettings, sweep: Sweep | None) -> list[int]:
    """Return the number of models in each wave that is still to come. The refits of all segments are one wave."""
    if sweep is None:
        return []
    sizes = [sum(wave) * sweep.models_of_a_trial(run.folds) for wave in wave_sizes(run, sweep)]
    if run.refit and (sizes or not sweep.places[-1].is_refit):
        sizes.append(len({search.base.get("segment") for search in sweep.searches}))
    return sizes


def with_length(config: Config, length: Mapping[str, Any]) -> Config:
    """Give every trial these `steps` and `epochs`. A refitted model keeps its length."""
    models = [
        model if place.is_refit else check(ModelSettings, model.model_dump() | dict(length), Setting)
        for _, place, model in config.entries
    ]
    return replace(config, models=models, sweep=config.sweep and config.sweep.with_length(length))


def jobs_as_steps(config: Config) -> Config:
    """Share `jobs` out now, because the run is going to add models. Later trials get the smaller share."""
    jobs = config.run.jobs
    if jobs is None:
        return config
    trial_models = sum(not place.is_refit for place in config.places)
    total = trial_models + sum(later_models(config.with_run(refit=False).run, config.sweep))
    if jobs < total:
        raise InputError(
            Setting("jobs") + f" is {jobs}, which leaves some of {total} models no step", remedy="raise it"
        )
    shares = split_evenly(jobs, total)
    changed = with_length(config, {"steps": shares[-1], "epochs": None}).with_run(jobs=None)
    models = [
        model if place.is_refit else model.model_copy(update={"steps": shares[place.seed_index]})
        for _, place, model in changed.entries
    ]
    return replace(changed, models=models)
