"""From a model's settings to its data, architecture and loss, with every default decided."""

import functools
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from sgc.config.settings import ModelSettings
from sgc.data.dataset import Dataset, Samples, number_labels
from sgc.data.loading import BUILT_IN, load_dataset
from sgc.errors import InputError, suggestion
from sgc.files.text import read_text
from sgc.fleets.exchange import code_key
from sgc.training.batches import Split, split
from sgc_worker.losses import LOSSES
from sgc_worker.models import MODELS
from sgc_worker.protocol import CodeRef

_MAX_SOURCE_BYTES = 4 * 2**20
_MAX_CLASSES = 1_000_000


@dataclass(frozen=True, kw_only=True)
class Recipe:
    settings: ModelSettings
    """With absolute paths, so that a run can be resumed from anywhere."""
    data: Split
    classes: list[str] | None
    architecture: CodeRef
    loss: CodeRef
    sources: dict[str, bytes]
    notes: tuple[str, ...]

    def fingerprint(self) -> dict[str, str]:
        """A digest for each input that must not change during a run."""
        return {
            f"the data {self.settings.data}": "".join(self.data.train.digests + self.data.held_out.digests),
            f"the model {self.settings.model}": self.architecture.source or "",
            f"the loss {self.settings.loss}": self.loss.source or "",
        }


def make_recipes(models: Sequence[ModelSettings], seed: int) -> list[Recipe]:
    """Models with the same data share one copy of it."""

    load = functools.cache(load_dataset)

    @functools.cache
    def prepare(
        source: tuple[str, str | None, int | None], loss: str, validation: float | None
    ) -> tuple[Dataset, Split]:
        dataset = _for_cross_entropy(load(*source)) if loss == "cross-entropy" else load(*source)
        return dataset, split(dataset, validation, seed)

    recipes = []
    for settings, name in zip(models, _names(models), strict=True):
        source = (settings.data, settings.target, settings.image_size)
        sources: dict[str, bytes] = {}
        loss_name = settings.loss or _suitable_loss(settings.data, load(*source))
        loss_name, loss = _code("--loss", loss_name, LOSSES, settings.loss_args, sources)
        dataset, data = prepare(source, loss_name, settings.validation)
        shape = dataset.train.inputs.shape[1:]
        model_name = settings.model or ("cnn" if len(shape) >= 2 else "mlp")
        model_name, architecture = _code("--model", model_name, MODELS, settings.args, sources)
        if architecture.source is None:
            sized = {"shape": list(shape), "outputs": _outputs(settings.data, dataset, loss_name)}
            architecture = architecture._replace(args=sized | architecture.args)
        decided = {"model": model_name, "loss": loss_name, "name": settings.name or f"{architecture.name}{name}"}
        if settings.data.lower() not in BUILT_IN:
            decided["data"] = os.path.abspath(os.path.expanduser(settings.data))
        if settings.target and settings.target.lower().endswith(".npy") and os.path.exists(settings.target):
            decided["target"] = os.path.abspath(settings.target)
        if settings.name:
            decided["name"] += name
        recipes.append(
            Recipe(
                settings=settings.model_copy(update=decided),
                data=data,
                classes=dataset.classes,
                architecture=architecture,
                loss=loss,
                sources=sources,
                notes=dataset.notes,
            )
        )
    return recipes


def _names(models: Sequence[ModelSettings]) -> list[str]:
    """For each model, the settings that tell it from the others of its name and architecture."""
    flat = [each.model_dump(exclude={"args"}) | each.args for each in models]
    names = []
    for own, settings in zip(flat, models, strict=True):
        kin = [
            values
            for values, each in zip(flat, models, strict=True)
            if (each.name, each.model) == (settings.name, settings.model)
        ]
        varied = [
            key
            for key, value in own.items()
            if value not in (None, {}) and any(other.get(key) != value for other in kin)
        ]
        names.append("".join(f" {key}={Path(own[key]).name if key == 'data' else own[key]}" for key in varied))
    return names


def _code(
    flag: str, text: str, built_in: Mapping[str, Any], args: dict[str, Any], sources: dict[str, bytes]
) -> tuple[str, CodeRef]:
    """The name in full, and the reference. A file's source is added to `sources`."""
    file, colon, name = text.rpartition(":")
    if not colon:
        if (name := text.lower().replace("_", "-")) in built_in:
            return name, CodeRef(name, args)
        if text.endswith(".py"):
            raise InputError(f"{flag} {text} names a file alone; add the function or class, as in {text}:NAME")
        raise InputError(f"{flag} {text} is neither built in nor FILE.py:NAME; {suggestion(text, built_in)}")
    path = Path(file).expanduser()
    source = read_text(path, _MAX_SOURCE_BYTES, "keep data out of the source").encode()
    sources[code_key(source)] = source
    return f"{os.path.abspath(path)}:{name}", CodeRef(name, args, code_key(source))


def _suitable_loss(name: str, dataset: Dataset) -> str:
    targets = dataset.train.targets
    if targets.dtype.kind == "f":
        return "mse"
    if dataset.classes is None and (top := int(targets.max())) > max(100, 2 * len(np.unique(targets))):
        raise InputError(
            f"{name}: the targets are whole numbers up to {top:,}, which may be amounts or classes; "
            "choose --loss mse or --loss cross-entropy"
        )
    return "cross-entropy"


def _for_cross_entropy(dataset: Dataset) -> Dataset:
    """Labels as PyTorch takes them: one integer a sample, and -1 and 1 as two classes."""
    labels = [part.targets[:, 0] if part.targets.shape[1:] == (1,) else part.targets for part in dataset.parts]
    if labels[0].ndim != 1:
        return dataset
    if any((each != np.rint(each)).any() for each in labels if each.dtype.kind == "f"):
        raise InputError("--loss cross-entropy needs classes, and the targets have fractions; use --loss mse")
    labels, classes = [each.astype(np.int64) for each in labels], dataset.classes
    if np.unique(np.concatenate(labels)).tolist() == [-1, 1]:
        classes, labels = number_labels(*labels)
    train, *test = (Samples(part.inputs, each) for part, each in zip(dataset.parts, labels, strict=True))
    return replace(dataset, train=train, test=test[0] if test else None, classes=classes)


def _outputs(name: str, dataset: Dataset, loss: str) -> int:
    """The width of a built-in model's last layer."""
    targets = dataset.train.targets
    if loss == "mse" or targets.dtype.kind == "f":
        return int(targets[0].size)
    classes = len(dataset.classes or ()) or max(2, *(int(part.targets.max()) + 1 for part in dataset.parts))
    if classes > _MAX_CLASSES:
        raise InputError(f"{name} has a label of {classes - 1:,}; number the classes from 0, or use --loss mse")
    return classes
