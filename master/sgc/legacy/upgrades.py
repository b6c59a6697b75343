"""These functions turn the stored JSON of an earlier format into today's. They need neither torch nor Arrow."""

from typing import Any

from sgc.scheduling.events import Clock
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
    if fields["format"] > 1:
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
        "pairs": workload["scheduler_config"]["pairs"],
        "unit_plans": {name: _column([each[name] for each in unit_plans]) for name in unit_plans[0]},
        "units": {"step_time": _column(run["step_times"])},
        "memory_needs": [need[1:] for need in fields["memory_needs"]],
    }


def _column(values: list[Any]) -> Json:
    return {"values": values, "which": list(range(len(values)))}
