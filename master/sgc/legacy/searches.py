"""The second release stored a search's models, but not how they were drawn. This module infers that."""

import re
from typing import Any

from sgc.config.run_config import Config, Draw, Search, Sweep, prepared_values
from sgc.config.settings import ModelSettings
from sgc.errors import InputError
from sgc.messages import Setting
from sgc.sweeps import search_space


def sweep_of_released_search(config: Config) -> Sweep:
    """Each point of the grid had its trials side by side. A flag may have fixed a setting of the `[search]` table."""
    trials = config.run.trials or 1
    models = config.models
    points = [models[start : start + trials] for start in range(0, len(models), trials)]
    space = {}
    drawn: list[dict[str, Any]] = [{} for _ in range(trials)]
    for name, options in search_space.read_space(config.run.search).items():
        values = [search_space.random_value(name, options, config.run.seed, trial) for trial in range(trials)]
        stored = [[_value(name, model) for model in point] for point in points]
        varies = any(value != point[0] for point in stored for value in point)
        # The run has stored a path or a piece of code in another spelling than it was drawn in.
        if all(point == values for point in stored) or (varies and prepared_values({name: options})):
            space[name] = options
            drawn = [point | {name: value} for point, value in zip(drawn, values, strict=True)]
        elif varies:
            space = {}
            break
    if not space:
        raise InputError(
            Setting("trials") + " cannot extend this search, because an earlier release ran it with repeats",
            remedy="start a new run",
        )
    searches = [Search(base=_given(point[0]), space=space) for point in points]
    draws = [Draw(search=number, values=values) for number in range(len(points)) for values in drawn]
    return Sweep(searches=searches).with_wave(draws, None)


def _value(name: str, model: ModelSettings) -> Any:
    setting, dot, key = name.partition(".")
    return getattr(model, setting).get(key) if dot else getattr(model, setting)


def _given(model: ModelSettings) -> dict[str, Any]:
    """The stored name ends with the settings that told the model apart."""
    return model.model_dump() | {"name": re.sub(r" [\w.]+=.*", "", model.name or "") or None}
