"""`CustomMetric` gathers a model's validation outputs, and calls the user's metric once on all of them."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional
from torch.utils import _pytree

from sgc_worker.train.custom_loss import takes_targets_first
from sgc_worker.train.losses import have_one_shape, logits_of
from sgc_worker.train.metrics import Problem


class CustomMetric:
    def __init__(
        self, name: str, function: Callable[[Any, Tensor], Any], problem: Problem, given_targets: Tensor | None
    ) -> None:
        """Undoing a standardisation leaves rounding errors. So `given_targets` has the targets from before it."""
        self.name = name
        self._given_targets = given_targets
        self._function = function
        self._problem = problem
        self._outputs: list[Any] = []
        self._targets: list[Tensor] = []

    def add(self, output: Any, targets: Tensor) -> None:
        self._outputs.append(logits_of(output))
        self._targets.append(targets)

    def arguments(self) -> tuple[Any, Tensor]:
        """Return all outputs and all targets."""
        outputs = _pytree.tree_map(lambda *pieces: _joined(pieces, 0), *self._outputs)
        targets = _joined(self._targets, self._problem.ignored)
        if isinstance(outputs, Tensor) and have_one_shape(outputs, targets):
            # Subtracting a shape of (n,) from (n, 1) would compare every sample with every other.
            outputs = self._in_own_units(outputs.reshape(targets.shape))
            targets = self._in_own_units(targets) if self._given_targets is None else self._given_targets
        return outputs, targets

    def value(self, outputs: Any, targets: Tensor) -> float:
        arguments = (targets, outputs) if takes_targets_first(self._function) else (outputs, targets)
        value = self._function(*arguments)
        shape = tuple(getattr(value, "shape", ()))
        if math.prod(shape) != 1 or not hasattr(value, "__float__"):
            found = f"a shape of {shape}" if shape else type(value).__name__
            raise TypeError(f"the metric {self.name} must return one number, and returned {found}")
        return float(value.item() if shape else value)

    def _in_own_units(self, values: Tensor) -> Tensor:
        problem = self._problem
        if not problem.scales:
            return values
        scales = torch.tensor(problem.scales, dtype=torch.float64)
        shifts = torch.tensor(problem.shifts or [0.0], dtype=torch.float64)
        return (values.reshape(len(values), -1) * scales + shifts).reshape(values.shape).float()


def _joined(pieces: Sequence[Any], padding: float) -> Any:
    """Join the micro-batches' tensors. Sequences of several lengths are padded at their ends."""
    if not all(isinstance(piece, Tensor) for piece in pieces):
        return pieces[0]
    tensors = [torch.atleast_1d(piece) for piece in pieces]
    largest = [max(sizes) for sizes in zip(*(tensor.shape[1:] for tensor in tensors), strict=True)]

    def padded(tensor: Tensor) -> Tensor:
        lacking = [most - size for most, size in zip(largest, tensor.shape[1:], strict=True)]
        if not any(lacking):
            return tensor
        return functional.pad(tensor, [side for count in reversed(lacking) for side in (0, count)], value=padding)

    return torch.cat([padded(tensor) for tensor in tensors])
