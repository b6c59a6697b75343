"""A `Stack` holds the tensors of several trainers side by side, and computes all their gradients in one pass.

A slot is one model's position along the first axis of those tensors. Its trainable values are one flat row.
No value of one model enters another's arithmetic. But a model's rounding depends on the number of slots, and on which
slot it has. So a slot may be empty: it then computes with a copy of another model, and its result is dropped.
"""

from collections import defaultdict
from collections.abc import Sequence
from contextlib import nullcontext
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from sgc_worker.stacking.random_draws import DrawsPerModel
from sgc_worker.stacking.stacked_model import Batch, StackedModel, StackedOutput, stacked_batch
from sgc_worker.train.batch_loader import each_input
from sgc_worker.train.optimizer import Optimizer
from sgc_worker.train.progress import Evaluation
from sgc_worker.train.sampler import Rows
from sgc_worker.train.trainer import Trainer
from sgc_worker.train.validator import ValidationTotals, in_own_units, validation_batches
from sgc_worker.usercode import building
from sgc_worker.usercode.extra_state import overwrite
from sgc_worker.usercode.importer import ReadSource
from sgc_worker.usercode.user_errors import USER_ERRORS

_METHODS = ("train", "eval", "state_dict", "load_state_dict", "_save_to_state_dict", "_load_from_state_dict")
_HOOKS = ("_state_dict_pre_hooks", "_state_dict_hooks", "_load_state_dict_pre_hooks", "_load_state_dict_post_hooks")


class RowLayout:
    """The weight of a linear layer lies transposed. Its product is then faster, and its gradient comes that way."""

    def __init__(self, trainer: Trainer) -> None:
        linear = {id(module.weight) for module in trainer.model.modules() if type(module) is nn.Linear}
        self._shapes = [parameter.shape for parameter in trainer.parameters]
        self._transposed = [id(parameter) in linear for parameter in trainer.parameters]

    def flatten(self, tensors: Sequence[Tensor]) -> Tensor:
        """Return one row. There must be one tensor for each parameter, with its shape."""
        pairs = zip(tensors, self._transposed, strict=True)
        return torch.cat([(tensor.T if transposed else tensor).detach().reshape(-1) for tensor, transposed in pairs])

    def split(self, rows: Tensor) -> list[Tensor]:
        """Undo `flatten` along the last axis. The results are views."""
        parts = rows.split([shape.numel() for shape in self._shapes], -1)
        views = []
        for part, shape, transposed in zip(parts, self._shapes, self._transposed, strict=True):
            if transposed:
                views.append(part.view((*rows.shape[:-1], *reversed(shape))).mT)
            else:
                views.append(part.view((*rows.shape[:-1], *shape)))
        return views


class FlatOptimizer:
    """A built-in optimizer treats all values alike. So it can take the row as one parameter, which is much faster."""

    def __init__(self, trainer: Trainer, layout: RowLayout, row: Tensor, gradient: Tensor) -> None:
        self._trainer = trainer
        self._layout = layout
        self._row = row
        self._gradient = gradient
        self._optimizer = Optimizer([row], trainer.spec.optimizer_config)

        state = trainer.optimizer.state()
        positions = range(len(trainer.parameters))
        joined = {}
        for key in {name.partition("/")[2] for name in state}:
            parts = [state[f"{position}/{key}"] for position in positions]
            joined[f"0/{key}"] = parts[0] if key == "step" else layout.flatten(parts)
        self._optimizer.restore(joined)

    def step(self, number: int, *, has_gradient: bool) -> None:
        if has_gradient:
            self._row.grad = self._gradient
            self._optimizer.step(number)

    def write_back(self) -> None:
        """Give the state to the trainer's own optimizer."""
        parameters = self._trainer.parameters
        state: dict[str, Tensor] = {}
        for name, value in self._optimizer.state().items():
            key = name.partition("/")[2]
            parts = [value] * len(parameters) if key == "step" else self._layout.split(value)
            state |= {f"{position}/{key}": part for position, part in enumerate(parts)}
        self._trainer.optimizer.restore(state)


class TrainerOptimizer:
    """This runs the trainer's own optimizer on the trainer's own parameters, and copies them into the row."""

    def __init__(
        self, trainer: Trainer, layout: RowLayout, row: Tensor, gradient: Tensor, used: Sequence[bool]
    ) -> None:
        """`used` tells which parameters get a gradient."""
        self._trainer = trainer
        self._layout = layout
        self._row = row
        pairs = zip(trainer.parameters, layout.split(gradient), strict=True)
        self._gradients = [pair for pair, is_used in zip(pairs, used, strict=True) if is_used]

    def step(self, number: int, *, has_gradient: bool) -> None:
        if has_gradient:
            for parameter, gradient in self._gradients:
                parameter.grad = torch.empty_like(parameter).copy_(gradient)
        self._trainer.optimizer.step(number)
        self._row.copy_(self._layout.flatten(self._trainer.parameters))

    def write_back(self) -> None:
        """Do nothing, because the trainer has the state already."""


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


def can_evaluate_together(trainer: Trainer) -> bool:
    """A stacked pass calls no model's own `eval()`, and neither saves nor loads its state.

    So PyTorch's own versions of those must be in use. The user's metric needs each model's whole output.
    """
    return not (trainer.spec.metric or any(map(_overrides_eval_or_saving, trainer.model.modules())))


def _overrides_eval_or_saving(module: nn.Module) -> bool:
    methods = [getattr(module, name) for name in _METHODS]
    hooks = [getattr(hook, "hook", hook) for name in _HOOKS for hook in getattr(module, name).values()]
    return not all(str(getattr(each, "__module__", "")).startswith("torch.nn.") for each in (*methods, *hooks))


@torch.no_grad()
def evaluate_together(stack: Stack, slots: Sequence[int], read: ReadSource) -> dict[int, Evaluation]:
    """Return the scores of these slots. The passes use copies, so that they cannot change how the models train."""
    trainers = {slot: stack.trainers[slot] for slot in slots}
    model = StackedModel(trainers[slots[0]].spec, read)
    model.module.eval()
    tensors = {name: tensor.clone() for name, tensor in stack.tensors.items()}

    # Folds may differ in size. Their last micro-batches then get passes of their own.
    passes = defaultdict[tuple[int, int], dict[int, Rows]](dict)
    loaders = {}
    for slot, trainer in trainers.items():
        loaders[slot], all_rows = trainer.validation_data()
        for number, rows in enumerate(validation_batches(all_rows, trainer.spec.micro_batch)):
            passes[number, len(rows)][slot] = rows

    sources = {slot: (trainer.spec.validation, trainer.spec.batch_scaling) for slot, trainer in trainers.items()}
    sums = {slot: ValidationTotals(trainer.spec.problem) for slot, trainer in trainers.items()}
    for _, rows_by_slot in sorted(passes.items()):
        loaded: dict[object, Batch] = {}
        for slot, rows in rows_by_slot.items():
            if sources[slot] not in loaded:
                loaded[sources[slot]] = loaders[slot].plain(rows)
        batches = {slot: loaded[sources[slot]] for slot in rows_by_slot}
        spare = next(iter(batches.values()))
        batch = stacked_batch([batches.get(slot, spare) for slot in range(stack.width)])

        totals, weights, scores = model.forward(tensors, batch, with_scores=True)
        for slot, (_, targets) in batches.items():
            problem = trainers[slot].spec.problem
            output = None if scores is None else scores[slot]
            sums[slot].add_output(output, targets)
            if problem.loss_power is None:
                sums[slot].add_loss(totals[slot], weights[slot])
            else:
                sums[slot].add_loss(*model.loss(*in_own_units(problem, output, targets)))
    return {slot: each.evaluation(trainers[slot].progress.steps) for slot, each in sums.items()}
