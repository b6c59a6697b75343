"""The first two releases stored a search's models, but not how they were drawn. This module infers that."""

import re
from typing import Any

from sgc.config import search
from sgc.config.run_config import Config
from sgc.config.settings import ModelSettings
from sgc.config.sweep import Draw, Search, Sweep
from sgc.errors import InputError
from sgc.messages import Setting


def sweep_of_released_search(config: Config) -> Sweep:
    """Each point of the grid had its trials side by side. A searched setting that never varies was fixed by a flag."""
    trials = config.run.trials or 1
    models = config.models
    points = [models[start : start + trials] for start in range(0, len(models), trials)]
    space = search.read_space(config.run.search)
    if trials > 1:
        space = {name: options for name, options in space.items() if _varies(name, points[0])}
    if not space or len(models) % trials or _has_repeats(points, space):
        raise InputError(
            Setting("trials") + " cannot extend this search, because an earlier release ran it with repeats",
            remedy="start a new run",
        )
    searches = [Search(base=_given(point[0]), space=space) for point in points]
    draws = [
        Draw(search=number, values={name: _value(name, model) for name in space})
        for number, point in enumerate(points)
        for model in point
    ]
    return Sweep(searches=searches).with_wave(draws, None)


def _value(name: str, model: ModelSettings) -> Any:
    setting, dot, key = name.partition(".")
    return getattr(model, setting).get(key) if dot else getattr(model, setting)


def _varies(name: str, models: list[ModelSettings]) -> bool:
    return any(_value(name, model) != _value(name, models[0]) for model in models)


def _has_repeats(points: list[list[ModelSettings]], space: dict[str, Any]) -> bool:
    """Every point of the grid got the same draws, so points that differ in them are really repeats."""
    draws = [[[_value(name, model) for name in space] for model in point] for point in points]
    return any(each != draws[0] for each in draws)


def _given(model: ModelSettings) -> dict[str, Any]:
    """The stored name ends with the settings that told the model apart."""
    return model.model_dump() | {"name": re.sub(r" [\w.]+=.*", "", model.name or "") or None}
