"""From a model's settings to its data, architecture and loss, with every default decided."""

import functools
import os
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from sgc.config.settings import MAX_NAME, ModelSettings
from sgc.data.loading import BUILT_IN
from sgc.data.splits import Split
from sgc.models.code import Code
from sgc.models.supplies import Supplies, Supply
from sgc.preparation.inputs import has_channels_last
from sgc.preparation.preparations import Preparation
from sgc.preparation.sources import Origin
from sgc_worker.blame import Failure
from sgc_worker.losses import LOSSES
from sgc_worker.models import CNN_SMALLEST_SIDE, MODELS
from sgc_worker.protocol import CodeRef, Regimen


@dataclass(frozen=True, kw_only=True)
class Recipe:
    settings: ModelSettings
    """With absolute paths, so that a run can be resumed from anywhere."""
    supply: Supply
    architecture: CodeRef
    loss: CodeRef
    sources: dict[str, bytes]

    @property
    def data(self) -> Split:
        return self.supply.data

    @functools.cached_property
    def kind(self) -> str:
        """Equal for models that differ only in how they learn, so that one trial serves them all."""
        return repr((self.architecture, self.loss, [name for name, _ in self.data.arrays]))

    def describe(self, failure: Failure) -> str:
        """With the user's own name for the file."""
        files = {self.loss.source: self.settings.loss, self.architecture.source: self.settings.model}
        file = (files.get(failure.source) or "").rpartition(":")[0]
        place = f"{Path(file).name}, line {failure.line}: " if failure.source else ""
        return f"{place}{failure.kind}: {failure.message}"

    def regimen(self, total_steps: int) -> Regimen:
        return Regimen(**self.settings.model_dump(include=set(Regimen._fields)), total_steps=total_steps)


def make_recipes(
    models: Sequence[ModelSettings], seed: int, stored: Sequence[Preparation] = (), *, as_released: bool = False
) -> list[Recipe]:
    """`stored` is what a run that is resumed fitted when it began."""
    code = Code()
    supplies, recipes = Supplies(seed, code.sources.__getitem__, as_released=as_released), []
    for index, (settings, suffix) in enumerate(zip(models, _suffixes(models), strict=True)):
        loss_name, loss = (
            code.find("--loss", settings.loss, LOSSES, settings.loss_args) if settings.loss else ("", None)
        )
        default = settings.model or _suitable_model(supplies.source(Origin.of(settings)).sample_shape)
        model_name, architecture = code.find("--model", default, MODELS, settings.args)
        if stored and loss:
            supply = supplies.restored(settings, stored[index], loss)
        else:
            supply = supplies.fitted(settings, architecture, loss)
        loss = loss or CodeRef(supply.loss, settings.loss_args)
        name = (settings.name or architecture.name) + suffix
        decided = {"model": model_name, "loss": loss_name or loss.name, "name": name[:MAX_NAME]}
        if settings.data.lower() not in BUILT_IN:
            decided["data"] = os.path.abspath(os.path.expanduser(settings.data))
        if settings.target and settings.target.lower().endswith(".npy") and os.path.exists(settings.target):
            decided["target"] = os.path.abspath(settings.target)
        recipes.append(
            Recipe(
                settings=settings.model_copy(update=decided),
                supply=supply,
                architecture=sized(architecture, supply.preparation),
                loss=loss,
                sources={ref.source: code.sources[ref.source] for ref in (architecture, loss) if ref.source},
            )
        )
    return recipes


def sized(architecture: CodeRef, preparation: Preparation) -> CodeRef:
    """A built-in model takes its shape from the data."""
    sizes = {"shape": list(preparation.inputs.shape), "outputs": preparation.target.outputs}
    return architecture if architecture.source else architecture._replace(args=sizes | architecture.args)


def _suitable_model(shape: tuple[int, ...]) -> str:
    sides = shape[:2] if has_channels_last(shape) else shape[-2:]
    return "cnn" if len(shape) in (2, 3) and min(sides) >= CNN_SMALLEST_SIDE else "mlp"


def varied(models: Sequence[ModelSettings]) -> list[dict[str, Any]]:
    """For each model, its value of each setting on which the models differ. An argument is `args.NAME`."""
    flat = []
    for model in models:
        values = model.model_dump(exclude={"name", "args"}) | {f"args.{key}": each for key, each in model.args.items()}
        flat.append({key: value for key, value in values.items() if value not in (None, {})})
    keys = dict.fromkeys(key for own in flat for key in own)
    differing = [key for key in keys if any(own.get(key) != flat[0].get(key) for own in flat)]
    return [{key: own[key] for key in differing if key in own} for own in flat]


def _suffixes(models: Sequence[ModelSettings]) -> list[str]:
    """For each model, the settings that tell it from the others of its name and architecture."""
    families: defaultdict[object, list[int]] = defaultdict(list)
    for index, model in enumerate(models):
        families[model.name, model.model].append(index)
    names = [""] * len(models)
    for kin in families.values():
        for index, own in zip(kin, varied([models[index] for index in kin]), strict=True):
            shown = own | ({"data": Path(own["data"]).name} if "data" in own else {})
            names[index] = "".join(f" {key.removeprefix('args.')}={value}" for key, value in shown.items())
    return names
