"""These two classes update one model of a stack, whose trainable values are one flat row."""

from collections.abc import Sequence

import torch
from torch import Tensor

from sgc_worker.stacking.row_layout import RowLayout
from sgc_worker.train.optimizer import Optimizer
from sgc_worker.train.trainer import Trainer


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
