"""Tries a model on the master before any money is spent, and refuses one that no scheme can train."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.modules.batchnorm import _BatchNorm

from sgc.errors import InputError
from sgc.models.recipes import Recipe
from sgc_worker import building
from sgc_worker.batches import Rows, take
from sgc_worker.blame import USER_ERRORS, Failure
from sgc_worker.losses import Loss

SAMPLES, FIRST_PART = 7, 3
"""Uneven and prime, so that no other axis is likely to be mistaken for the samples'."""


class Basics(NamedTuple):
    parameters: int
    """Those that are trained."""
    weights_bytes: int
    normalises: bool
    """It has BatchNorm, in training mode."""


@contextmanager
def blaming(subject: str, *, remedy: str = "") -> Iterator[None]:
    """Turns an error in the user's code into one line, with its place in their file."""
    try:
        yield
    except InputError:
        raise
    except ImportError as error:
        raise InputError(
            f"{subject} cannot import {error.name or error}; install it here, and for Lambda add it to "
            "layers/pytorch/requirements.txt. Only the one file is sent, so it cannot import its neighbours"
        ) from error
    except USER_ERRORS as error:
        kind, message, _, line = Failure.of(error)
        raise InputError(f"{subject} fails{f' at line {line}' if line else ''}: {kind}: {message}{remedy}") from error


def build(recipe: Recipe, seed: int) -> tuple[nn.Module, Loss]:
    with blaming(f"--model {recipe.settings.model}"):
        model = building.build_model(recipe.architecture, seed, recipe.sources.__getitem__)
    with blaming(f"--loss {recipe.settings.loss}"):
        return model, building.build_loss(recipe.loss, recipe.sources.__getitem__)


class Trial:
    def __init__(self, recipe: Recipe, seed: int) -> None:
        self._recipe = recipe
        self._name, self._loss_name = f"--model {recipe.settings.model}", f"--loss {recipe.settings.loss}"
        self._model, self._loss = build(recipe, seed)
        self._refuse_by_name()
        self._initial = {name: tensor.detach().clone() for name, tensor in building.named_tensors(self._model).items()}
        rows = np.resize(np.random.default_rng(0).permutation(recipe.data.train_rows), 2 * SAMPLES)
        extremes = recipe.data.train.extreme_rows
        rows[SAMPLES - len(extremes) : SAMPLES] = extremes
        self._rows = rows[:SAMPLES]
        self._other_rows = np.concatenate([rows[:FIRST_PART], rows[SAMPLES + FIRST_PART :]])

    def basics(self) -> Basics:
        output = self._forward(self._rows)
        self._backward(self._judge(output, self._rows)[0])
        return Basics(
            parameters=sum(each.numel() for each in self._model.parameters() if each.requires_grad),
            weights_bytes=sum(each.nbytes for each in self._initial.values()),
            normalises=self._normalises,
        )

    @property
    def _normalises(self) -> bool:
        return any(isinstance(module, _BatchNorm) and module.training for module in self._model.modules())

    def _backward(self, total: Tensor) -> None:
        with blaming(self._name):
            if total.requires_grad:
                total.backward()
        if not total.isfinite():
            raise InputError(f"{self._name} with {self._loss_name} gives a loss of {total.item()} at once; check both")

    def _refuse_by_name(self) -> None:
        for name, module in self._model.named_modules():
            layer = f"{self._name}: {type(module).__name__} {name!r}"
            if any(nn.parameter.is_lazy(tensor) for tensor in module.parameters(recurse=False)):
                raise InputError(f"{layer} is lazy, so it has no weights to send; give it its sizes")
            if isinstance(module, nn.SyncBatchNorm):
                raise InputError(f"{layer} needs workers that talk to each other; use BatchNorm or GroupNorm")
        trainable = {name: tensor for name, tensor in self._model.named_parameters() if tensor.requires_grad}
        if not trainable:
            raise InputError(f"{self._name} has no parameter to train; unfreeze one")
        for name, tensor in trainable.items():
            if tensor.dtype != torch.float32 or tensor.device.type != "cpu":
                raise InputError(f"{self._name}: {name!r} is {tensor.dtype} on {tensor.device}; use float32 on the CPU")

    def _forward(self, rows: Rows) -> Any:
        """From the initial buffers, with the same random numbers every time."""
        for name, buffer in self._model.named_buffers():
            buffer.data = self._initial.get(name, buffer).clone()
        inputs = take(self._recipe.data.train.inputs, rows, pixels=True)
        building.seed_generators(0)
        remedy = f"; it was given {str(inputs.dtype).removeprefix('torch.')} of shape {tuple(inputs.shape)}"
        with blaming(self._name, remedy=remedy):
            return self._model(inputs)

    def _judge(self, output: Any, rows: Rows) -> tuple[Tensor, float]:
        targets = take(self._recipe.data.train.targets, rows, pixels=False)
        shape = tuple(output.shape) if isinstance(output, Tensor) else type(output).__name__
        remedy = f"; the model's output is {shape} and the targets are {tuple(targets.shape)}"
        with blaming(self._loss_name, remedy=remedy):
            result: Any = self._loss(output, targets)
            if isinstance(result, tuple | list) and len(result) == 2 and isinstance(result[0], Tensor):
                if result[0].numel() != 1 or (isinstance(result[1], Tensor) and result[1].requires_grad):
                    raise InputError(f"{self._loss_name} must sum to one number, with a weight that has no gradient")
                return result[0], float(result[1])
        raise InputError(f"{self._loss_name} must return (summed loss, weight), such as (total, len(target))")
