"""These functions turn what an earlier release stored into today's form. They need neither torch nor Arrow."""

import re
from typing import Any

from sgc.config.run_config import Config, Draw, Search, Sweep, prepared_values
from sgc.config.settings import ModelSettings
from sgc.errors import InputError
from sgc.messages import Setting
from sgc.scheduling.events import Clock
from sgc.sweeps import search_space
from sgc_worker.train.progress import Progress

Json = dict[str, Any]


def upgraded_state(fields: Json, version: int, *, clock: Clock, used_efs: bool) -> Json:
    """Format 1 does not say which clock its run used. Its master used EFS for everything if it was in the VPC."""
    if version > 1:
        return fields
    models = [
        Progress(stopped="diverged" if model.pop("diverged") else None).to_json() | model for model in fields["models"]
    ]
    usage = fields["usage"]
    if used_efs:
        usage |= {
            "efs_read_bytes": usage["store_read_bytes"],
            "efs_write_bytes": usage["store_write_bytes"],
            "store_reads": 0,
            "store_writes": 0,
        }
    return fields | {"models": models, "clock": clock}


def upgraded_plan(fields: Json) -> Json:
    """Format 1 of a detached run's plan kept what belongs to a model in several lists.

    Its first form had no trials, so each model is then a trial of its own.
    """
    if "unit_plans" in fields:
        return fields
    run, workload = (
        {name: column["values"][0] for name, column in fields[part].items()} for part in ("run", "workload")
    )
    unit_plans = [
        each | {"size": size, "arrays": arrays}
        for each, size, arrays in zip(workload["model_plans"], workload["sizes"], workload["arrays"], strict=True)
    ]
    indices = fields["definitions"]["index"]
    own_trials = indices | {"values": [[index, index] for index in indices["values"]]}
    return fields | {
        "definitions": {"place": own_trials} | fields["definitions"],
        "templates": fields.get("templates", {}),
        "added_models": run.get("added_models", []),
        "unit_plans": {name: _column([each[name] for each in unit_plans]) for name in unit_plans[0]},
        "units": {"step_time": _column(run["step_times"])},
        "memory_needs": [need[1:] for need in fields["memory_needs"]],
    }


def _column(values: list[Any]) -> Json:
    return {"values": values, "which": list(range(len(values)))}


def sweep_of_released_search(config: Config) -> Sweep:
    """The second release stored a search's models, but not how they were drawn. This function infers that.

    Each point of the grid had its trials side by side. A flag may have fixed a setting of the `[search]` table.
    """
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
