"""These functions change how long a run's models train."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from sgc.config.checking import check
from sgc.config.run_config import Config
from sgc.config.settings import ModelSettings
from sgc.config.waves import later_models
from sgc.errors import InputError
from sgc.messages import Setting
from sgc.scheduling.config import split_evenly


def with_length(config: Config, length: Mapping[str, Any]) -> Config:
    """Give every trial these `steps` and `epochs`. A refitted model keeps its length."""
    models = [
        model if place.is_refit else check(ModelSettings, model.model_dump() | dict(length), Setting)
        for model, place in zip(config.models, config.places, strict=True)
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
        for model, place in zip(changed.models, changed.places, strict=True)
    ]
    return replace(changed, models=models)
