"""A `Stack` holds the tensors of several trainers side by side, and computes all their gradients in one pass.

A slot is one model's position along the first axis of those tensors.
No value of one model enters another's arithmetic. But a model's rounding depends on the number of slots, and on which
slot it has. So a slot may be empty: it then computes with a copy of another model, and its result is dropped.
"""

from collections.abc import Sequence
from contextlib import nullcontext
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from sgc_worker.stacking.flat_optimizer import FlatOptimizer, RowLayout, TrainerOptimizer
from sgc_worker.stacking.random_draws import DrawsPerModel
from sgc_worker.stacking.stacked_model import Batch, StackedModel, StackedOutput, stacked_batch
from sgc_worker.train.batch_loader import each_input
from sgc_worker.train.optimizer import Optimizer
from sgc_worker.train.trainer import Trainer
from sgc_worker.usercode import building
from sgc_worker.usercode.extra_state import overwrite
from sgc_worker.usercode.user_errors import USER_ERRORS


class Losses(NamedTuple):
    """For each slot, these are the summed loss, its weight, and the sum of the gradient's values."""

    totals: list[float]
    weights: list[float]
    gradient_sums: list[float]


class Stack:
    """All trainers must be at the same step. Their own tensors are out of date until `write_back` is called."""

    def __init__(self, slots: Sequence[Trainer | None], model: StackedModel) -> None:
        self.trainers = {slot: trainer for slot, trainer in enumerate(slots) if trainer}
        self.width = len(slots)
        first = next(iter(self.trainers.values()))
        self._first = first
        self._filled = [trainer or first for trainer in slots]
        self._model = model
        self._draws_beyond_dropout = False
        self._shares_data = len({_source_of(trainer) for trainer in self._filled}) == 1 and not first.spec.augment

        self._layout = RowLayout(first)
        self._rows = torch.stack([self._layout.flatten(trainer.parameters) for trainer in self._filled])
        self._gradient_rows = torch.zeros_like(self._rows)
        self._parameters = [view.detach().requires_grad_() for view in self._layout.split(self._rows)]
        self.gradients = self._layout.split(self._gradient_rows)
        self.used: list[bool] = []
        """This tells which parameters got a gradient in the last pass."""
        self._optimizers: dict[int, FlatOptimizer | TrainerOptimizer] = {}

        self._own_tensors = [building.named_tensors(trainer.model) for trainer in self._filled]
        trainable = [name for name, parameter in first.model.named_parameters() if parameter.requires_grad]
        self._buffers = {
            name: torch.stack([own[name].detach() for own in self._own_tensors])
            for name in self._own_tensors[0]
            if name not in trainable
        }
        """Frozen parameters count as buffers here."""
        self._buffers_before = {name: buffer.clone() for name, buffer in self._buffers.items()}
        self.tensors = dict(zip(trainable, self._parameters, strict=True)) | self._buffers

    def backward(self) -> Losses:
        """Compute each model's gradient on its next batch. If this raises an error, nothing has changed."""
        for name, buffer in self._buffers.items():
            self._buffers_before[name].copy_(buffer)
        try:
            totals, weights, _ = self._forward()
            found = torch.autograd.grad((totals / weights).sum(), self._parameters, allow_unused=True)
        except USER_ERRORS:
            self.undo_pass(slice(None))
            raise
        self.used = [gradient is not None for gradient in found]
        for place, gradient in zip(self.gradients, found, strict=True):
            if gradient is not None:
                place.copy_(gradient)
        return Losses(totals.tolist(), weights.tolist(), self._gradient_rows.sum(1).tolist())

    def update(self, slot: int, *, has_gradient: bool) -> None:
        """Take one model's optimizer step."""
        trainer = self.trainers[slot]
        if slot not in self._optimizers:
            rows = (self._rows[slot], self._gradient_rows[slot])
            if isinstance(trainer.optimizer, Optimizer) and all(self.used):
                self._optimizers[slot] = FlatOptimizer(trainer, self._layout, *rows)
            else:
                self._optimizers[slot] = TrainerOptimizer(trainer, self._layout, *rows, self.used)
        self._optimizers[slot].step(trainer.progress.steps, has_gradient=has_gradient)

    def undo_pass(self, slots: int | slice) -> None:
        """Give these slots the buffers that they had before the last pass."""
        for name, buffer in self._buffers.items():
            buffer[slots] = self._buffers_before[name][slots]

    def write_back_weights(self, slot: int) -> None:
        for name, tensor in self._own_tensors[slot].items():
            overwrite(tensor, self.tensors[name].detach()[slot])

    def write_back(self) -> None:
        """Bring each trainer's weights, buffers and optimizer up to date."""
        for slot in self.trainers:
            self.write_back_weights(slot)
        for optimizer in self._optimizers.values():
            optimizer.write_back()

    def _forward(self) -> StackedOutput:
        """`DrawsPerModel` slows every operation down. So it covers only the dropout layers, if that is enough."""
        draws = DrawsPerModel(self.width, lambda slot: self._filled[slot].pass_seed())
        batch = self._next_batch()
        if self._draws_beyond_dropout:
            self._model.layers.around_dropout = nullcontext()
            with draws:
                return self._model.forward(self.tensors, batch, randomness="different")

        self._model.layers.around_dropout = draws
        before = torch.get_rng_state()
        result = self._model.forward(self.tensors, batch, randomness="different")
        if torch.equal(before, torch.get_rng_state()):
            return result
        self._draws_beyond_dropout = True
        self.undo_pass(slice(None))
        return self._forward()

    def _next_batch(self) -> Batch:
        if not self._shares_data:
            batches = {trainer: trainer.next_batch() for trainer in self.trainers.values()}
            return stacked_batch([batches[trainer] for trainer in self._filled])

        def by_slot(tensor: Tensor) -> Tensor:
            return tensor.reshape(self.width, -1, *tensor.shape[1:])

        inputs, targets = self._first.loader.plain(np.concatenate([each.next_rows() for each in self._filled]))
        return each_input(by_slot, inputs), by_slot(targets)


def _source_of(trainer: Trainer) -> tuple[str, str, str | None]:
    spec = trainer.spec
    return spec.train.inputs, spec.train.targets, spec.batch_scaling
