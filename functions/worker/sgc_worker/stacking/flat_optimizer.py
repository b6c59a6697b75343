"""In a stack, each model's trainable values are one flat row. These two classes update such a row."""

from collections.abc import Sequence

import torch
from torch import Tensor

from sgc_worker.train.optimizer import Optimizer
from sgc_worker.train.trainer import Trainer


class FlatOptimizer:
    """A built-in optimizer treats all values alike. So it can take the row as one parameter, which is much faster."""

    def __init__(self, trainer: Trainer, row: Tensor, gradient: Tensor) -> None:
        self._trainer = trainer
        self._row = row
        self._gradient = gradient
        self._optimizer = Optimizer([row], trainer.spec.optimizer_config)

        state = trainer.optimizer.state()
        positions = range(len(trainer.parameters))
        joined = {}
        for key in {name.partition("/")[2] for name in state}:
            parts = [state[f"{position}/{key}"] for position in positions]
            joined[f"0/{key}"] = parts[0] if key == "step" else flattened(parts)
        self._optimizer.restore(joined)

    def step(self, number: int, *, has_gradient: bool) -> None:
        if has_gradient:
            self._row.grad = self._gradient
            self._optimizer.step(number)

    def hand_back(self) -> None:
        """Give the state to the trainer's own optimizer."""
        parameters = self._trainer.parameters
        state: dict[str, Tensor] = {}
        for name, value in self._optimizer.state().items():
            key = name.partition("/")[2]
            parts = [value] * len(parameters) if key == "step" else split_like(value, parameters)
            state |= {f"{position}/{key}": part for position, part in enumerate(parts)}
        self._trainer.optimizer.restore(state)


class OwnOptimizer:
    """This runs the trainer's own optimizer on the trainer's own parameters, and copies them into the row."""

    def __init__(self, trainer: Trainer, row: Tensor, gradient: Tensor, used: Sequence[bool]) -> None:
        """`used` tells which parameters get a gradient."""
        self._trainer = trainer
        self._row = row
        pairs = zip(trainer.parameters, split_like(gradient, trainer.parameters), strict=True)
        self._gradients = [pair for pair, is_used in zip(pairs, used, strict=True) if is_used]

    def step(self, number: int, *, has_gradient: bool) -> None:
        if has_gradient:
            for parameter, gradient in self._gradients:
                parameter.grad = torch.empty_like(parameter).copy_(gradient)
        self._trainer.optimizer.step(number)
        self._row.copy_(flattened(self._trainer.parameters))

    def hand_back(self) -> None:
        """Do nothing, because the trainer has the state already."""


def flattened(tensors: Sequence[Tensor]) -> Tensor:
    return torch.cat([tensor.detach().reshape(-1) for tensor in tensors])


def split_like(rows: Tensor, tensors: Sequence[Tensor]) -> list[Tensor]:
    """Undo `flattened` along the last axis. The results are views."""
    parts = rows.split([tensor.numel() for tensor in tensors], -1)
    return [part.view((*rows.shape[:-1], *tensor.shape)) for part, tensor in zip(parts, tensors, strict=True)]
