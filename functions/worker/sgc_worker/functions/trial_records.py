"""This module turns Optuna's trials into plain data and back, and finds the parts of a study's objects.

The worker and the master share it. It uses only Optuna's public names.
"""

import datetime
from collections.abc import Iterator
from typing import Any, TypeVar

from optuna.distributions import BaseDistribution, CategoricalDistribution, distribution_to_json, json_to_distribution
from optuna.trial import FrozenTrial, TrialState

Record = dict[str, Any]
_Part = TypeVar("_Part")


def record_of(trial: FrozenTrial) -> Record:
    """Run folders hold this form, so its keys never change."""
    return {
        "number": trial.number,
        "state": trial.state.name,
        "values": trial.values and list(trial.values),
        "params": dict(trial.params),
        "distributions": {name: _stored(each) for name, each in trial.distributions.items()},
        "user_attrs": dict(trial.user_attrs),
        "system_attrs": dict(trial.system_attrs),
        "intermediate_values": dict(trial.intermediate_values),
        "start": trial.datetime_start and trial.datetime_start.timestamp(),
        "complete": trial.datetime_complete and trial.datetime_complete.timestamp(),
    }


def trial_of(record: Record) -> FrozenTrial:
    """The times become those of this machine's zone, as Optuna has them."""
    return FrozenTrial(
        number=record["number"],
        trial_id=record["number"],
        state=TrialState[record["state"]],
        value=None,
        values=record["values"],
        params=record["params"],
        distributions={name: _distribution(each) for name, each in record["distributions"].items()},
        user_attrs=record["user_attrs"],
        system_attrs=record["system_attrs"],
        intermediate_values=record["intermediate_values"],
        datetime_start=record["start"] and datetime.datetime.fromtimestamp(record["start"]),
        datetime_complete=record["complete"] and datetime.datetime.fromtimestamp(record["complete"]),
    )


def counters_among(system_attrs: dict[str, Any]) -> dict[str, int]:
    """`QMCSampler` counts its points there. The other samplers keep only caches, which refer to one storage's ids."""
    return {name: value for name, value in system_attrs.items() if type(value) is int}


def parts_of(thing: object, kind: type[_Part], seen: set[int] | None = None) -> Iterator[_Part]:
    """Yield the objects of this class among an Optuna object and its attributes, however deep they lie."""
    seen = set() if seen is None else seen
    if id(thing) in seen:
        return
    seen.add(id(thing))
    if isinstance(thing, kind):
        yield thing
    if not isinstance(thing, type) and any(base.__module__.startswith("optuna.") for base in type(thing).__mro__):
        for part in getattr(thing, "__dict__", {}).values():
            yield from parts_of(part, kind, seen)


def _stored(distribution: BaseDistribution) -> str | tuple[Any, ...]:
    """JSON would turn a choice that is a tuple into a list."""
    if isinstance(distribution, CategoricalDistribution):
        return tuple(distribution.choices)
    return distribution_to_json(distribution)


def _distribution(stored: str | tuple[Any, ...]) -> BaseDistribution:
    if isinstance(stored, str):
        return json_to_distribution(stored)
    return CategoricalDistribution(stored)
