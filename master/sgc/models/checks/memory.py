"""`MemoryCheck` finds out what a model and its batch need, before either is built at full size or uploaded.

A model is refused only by the least that it can need. So a model that would have fitted is never refused.
"""

import math
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import torch
from torch import nn
from torch.overrides import TorchFunctionMode

from sgc.config.settings import ModelSettings
from sgc.machine import memory_bytes
from sgc.messages import Say, Setting, Text, in_bytes
from sgc.models.definition import ModelDefinition, ModelUnit
from sgc.planning.unit_plans import ModelStats
from sgc.runs.run_unit import MemoryNeed
from sgc_worker.usercode import building, importer
from sgc_worker.usercode.importer import ReadSource
from sgc_worker.usercode.user_errors import USER_ERRORS
from sgc_worker.wire.protocol import CodeRef

_LARGE_VALUES = 2**25
"""A model with more values than this is first built with no memory behind its tensors, and its size is announced."""

_RUNTIME_BYTES = 150 * 10**6
_LEAST_CHECKPOINT_COPIES = 3
_USUAL_CHECKPOINT_COPIES = 5
"""A worker holds its model, copies it, serialises the copy, and may still hold the checkpoint that it began with."""

_ALLOCATING = (torch.empty, torch.zeros, torch.ones, torch.rand, torch.randn, torch.full)


class MemoryCheck:
    def __init__(self, worker_mb: int | None = None, alert: Say = lambda line: None) -> None:
        """`worker_mb` is the most that a worker on Lambda can have. It is None if the workers run on this machine."""
        self._worker_mb = worker_mb
        self._alert = alert
        self._sizes: dict[str, tuple[int, int]] = {}

    def before_building(self, settings: ModelSettings, architecture: CodeRef, read: ReadSource) -> None:
        key = repr(architecture)
        is_new = key not in self._sizes
        if is_new:
            self._sizes[key] = _sizes_of_large(architecture, read)
        trainable, total_bytes = self._sizes[key]
        if not total_bytes:
            return
        subject = Setting("model") + f" {settings.model or architecture.name}"
        remedy = _smaller_model(architecture)
        counted = subject + f" has {trainable / 1e6:,.0f} million trainable parameters"
        with_gradient = total_bytes + 4 * trainable
        with_optimizer = with_gradient + 4 * trainable * optimizer_moments(settings, least=True)
        MemoryNeed(counted + ", so it", with_optimizer, 0, remedy).require(memory_bytes(), "this machine")
        if self._worker_mb:
            MemoryNeed(counted + ", so it", with_gradient, 0, remedy).require_on_worker(self._worker_mb)
        if is_new:
            self._alert(f"{counted}, and needs at least {in_bytes(with_optimizer)} to train. To save memory, {remedy}.")

    def require_fit(self, unit: ModelUnit, samples: int, setting: str, *, solo: bool) -> MemoryNeed:
        """Return what a worker needs for the model, or refuse the model. The arguments are those of `need_of`."""
        need = need_of(unit.definition, unit.stats, samples, setting, solo=solo)
        need.require_on_worker(self._worker_mb)
        return need


def optimizer_moments(settings: ModelSettings, *, least: bool = False) -> int:
    """Return the tensors that the optimizer keeps for each parameter. The user's own may keep none, or Adam's two."""
    if settings.optimizer == "sgd":
        return 1 if settings.momentum else 0
    if least and settings.optimizer not in ("adam", "adamw"):
        return 0
    return 2


def need_of(definition: ModelDefinition, stats: ModelStats, samples: int, setting: str, *, solo: bool) -> MemoryNeed:
    """`samples` is the size of one forward pass, which `setting` controls."""
    gradient = 4 * stats.parameters
    state = stats.saved_bytes
    saving = 0
    usual_copies = 1
    if solo:
        state += gradient * optimizer_moments(definition.settings, least=True)
        saving = state * _LEAST_CHECKPOINT_COPIES
        usual_copies = _USUAL_CHECKPOINT_COPIES
    activations = stats.activation_bytes * samples
    stepping = state + max(activations, gradient)
    remedy = _smaller_model(definition.architecture)
    if activations > max(gradient, saving - state):
        remedy = "lower " + Setting(setting)
    fixed = _RUNTIME_BYTES + stats.given_bytes
    usual = state * usual_copies + 2 * gradient + 2 * activations
    subject = definition.named("model") + f" with {samples:,} samples in a pass"
    return MemoryNeed(subject, fixed + max(stepping, saving), 2 * fixed + usual, remedy)


def _smaller_model(architecture: CodeRef) -> Text:
    """Only a built-in model's size is known to follow from its data's."""
    if not architecture.source and len(architecture.args["shape"]) > 1 and architecture.name != "resnet18":
        return "use smaller images (" + Setting("image_size", 64) + " for a folder), or " + Setting("model", "resnet18")
    return "use a smaller model"


class _LargeModelError(BaseException):
    """No `except Exception` in the user's code stops it."""


class _StoppingIfLarge(TorchFunctionMode):
    def __init__(self) -> None:
        super().__init__()
        self._values = 0

    def __torch_function__(self, func: Any, types: Any, args: Sequence[Any] = (), kwargs: Any = None) -> Any:
        if func in _ALLOCATING and args:
            shape = args[0] if isinstance(args[0], Sequence) else args
            self._values += math.prod(size for size in shape if isinstance(size, int))
            if self._values > _LARGE_VALUES:
                raise _LargeModelError
        return func(*args, **(kwargs or {}))


def _sizes_of_large(architecture: CodeRef, read: ReadSource) -> tuple[int, int]:
    """Return a large model's trainable values and its bytes, or zeros for a small one. The dry run reports any error.

    Only a large model is built on the meta device, because a factory may keep what it builds.
    """
    bare = architecture._replace(init=None)
    if architecture.suffix == "module":  # The user has built it already.
        return 0, 0
    with suppress(*USER_ERRORS):
        if architecture.source:
            importer.resolve(bare, read)  # A file runs once, and must not be stopped half way.
        with suppress(_LargeModelError), _StoppingIfLarge():
            building.build_model(bare, 0, read)
            return 0, 0
        with importer.afresh([bare], read), torch.device("meta"):
            model = building.build_model(bare, 0, read)
        tensors = [each for each in building.named_tensors(model).values() if not nn.parameter.is_lazy(each)]
        if sum(tensor.numel() for tensor in tensors) > _LARGE_VALUES:
            return sum(each.numel() for each in tensors if each.requires_grad), sum(each.nbytes for each in tensors)
    return 0, 0
