"""In a stack, each model's trainable values are one flat row. These classes lay out that row, and update it."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from sgc_worker.train.optimizer import Optimizer
from sgc_worker.train.trainer import Trainer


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
