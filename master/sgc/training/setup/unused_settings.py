"""These lines name the settings that the user gave and that have no effect on this run."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from pydantic import BaseModel

from sgc.config.run_config import Config
from sgc.config.settings import Trait, having
from sgc.data.preprocessing.input_coding import TableInputs
from sgc.data.preprocessing.preprocessor import Preprocessor
from sgc.fleets.interface import Capacity
from sgc.messages import flag
from sgc.models.definition import ModelDefinition
from sgc.models.model_set import ModelSet
from sgc.planning.plan import Plan
from sgc.training.setup.scheme_selection import unused_by_plan
from sgc_worker.train.custom_optimizer import keywords_taken
from sgc_worker.usercode import importer

_Unused = tuple[tuple[str, ...], str]
"""This is some settings, and the reason why none of them has an effect."""


def unused_settings(config: Config, plan: Plan, models: ModelSet, fleet: Capacity) -> list[str]:
    """A setting of a model is named only if no model uses it, because a sweep shares its settings."""
    reasons = {name: why for names, why in _of_run(plan, fleet) for name in names if _is_given(config.run, name)}
    by_model = [
        {name: why for names, why in _of_model(definition, prepared.preprocessor, config.objects) for name in names}
        for definition, prepared, _ in models.resolved
    ]
    for name in dict.fromkeys(name for unused in by_model for name in unused):
        given = [unused for unused, model in zip(by_model, config.models, strict=True) if _is_given(model, name)]
        if given and all(name in unused for unused in given):
            reasons[name] = given[0][name]
    flags_of: dict[str, list[str]] = {}
    for name, why in reasons.items():
        flags_of.setdefault(why, []).append(flag(f"no_{name}" if name == "header" else name))
    return [f"Not used, because {why}: {', '.join(flags)}." for why, flags in flags_of.items()]


def _is_given(settings: BaseModel, name: str) -> bool:
    return bool(getattr(settings, name) != type(settings).model_fields[name].default)


def _of_run(plan: Plan, fleet: Capacity) -> Iterator[_Unused]:
    yield from unused_by_plan(plan)
    if fleet.costs_money:
        yield ("memory_mb",), "the workers' memory is the stack's MemorySize"
        if not plan.settings.function:
            yield ("efs",), "`sgc deploy` decides whether the stack has EFS"
        return
    yield ("stack", "function", "store"), "the workers are local"
    if fleet.clock == "wall":
        yield ("bandwidth", "seconds_per_sample", "in_region", "efs"), "this run's clock is not simulated"


def _of_model(definition: ModelDefinition, preprocessor: Preprocessor, objects: Mapping[str, Any]) -> Iterator[_Unused]:
    settings = definition.settings
    if not isinstance(preprocessor.inputs, TableInputs):
        yield (*having(Trait.COMMAS), "header"), "the data is no table"
        if not settings.data.lower().endswith(".npy"):  # There, the target names a file.
            yield ("target",), "the data is no table"
    if not (Path(settings.data).is_dir() and preprocessor.inputs.shape[-2:] == (settings.image_size,) * 2):
        yield ("image_size",), "the data is no folder of images"
    if settings.scale and not any(preprocessor.scalings):
        yield ("scale",), "the model normalises its first layer"
    if definition.optimizer and not _takes_a_rate(definition, objects):
        yield ("lr",), "the optimizer sets its own learning rate"


def _takes_a_rate(definition: ModelDefinition, objects: Mapping[str, Any]) -> bool:
    assert definition.optimizer is not None
    make = objects.get(definition.settings.optimizer)
    make = make or importer.resolve(definition.optimizer, definition.sources.__getitem__)
    return bool(keywords_taken(make, lr=definition.settings.lr))
