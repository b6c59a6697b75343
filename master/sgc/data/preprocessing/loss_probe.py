"""This module calls the user's loss on a few rows, to learn what `sgc` knows about each built-in loss.

That is the shapes and types that it takes, whether it is a regression loss, and whether it uses its targets.
"""

import itertools
import math
import warnings
from collections.abc import Iterable
from contextlib import suppress
from typing import Any, Literal, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.utils import _pytree

from sgc.data.dataset import Array
from sgc_worker.stacking.random_draws import EagerDispatchMode
from sgc_worker.train.batch_loader import take
from sgc_worker.train.losses import scores_of
from sgc_worker.train.seeds import seed_generators
from sgc_worker.usercode import building
from sgc_worker.usercode.importer import ReadSource
from sgc_worker.usercode.user_errors import USER_ERRORS
from sgc_worker.wire.protocol import CodeRef, Conversion

_RESHAPINGS: tuple[tuple[Conversion, ...], ...] = ((), ("reshape_target",), ("reshape_output",), ("squeeze_target",))
_SAME = 1e-3

Verdict = Literal["runs", "has no gradient", "broadcasts", "fails"]


class LossProbe(NamedTuple):
    ref: CodeRef
    read: ReadSource
    model: nn.Module | None = None
    """A loss may refer to the model, as a weight penalty does."""

    def fitted_to(self, output: Any, targets: Tensor, *, are_whole: bool) -> "LossProbe | None":
        """Return the loss with the fewest conversions under which it runs without broadcasting, if there are any.

        `are_whole` says that all targets of the data are whole numbers.
        """
        casts: list[tuple[Conversion, ...]] = [(), ("float_target",)]
        if are_whole:
            casts.append(("long_target",))
        as_given = self.verdict(output, targets)
        if as_given in ("runs", "has no gradient"):
            return self
        for reshaping, cast in itertools.product(_RESHAPINGS, casts):
            converted = self._replace(ref=self.ref._replace(conversions=(*reshaping, *cast)))
            if converted.verdict(output, targets) != "runs":
                continue
            if as_given == "broadcasts" or converted._learns_from_one_row(output, targets):
                return converted
        return None

    def _learns_from_one_row(self, output: Any, targets: Tensor) -> bool:
        """Tell whether a batch of one row has a gradient, since a conversion can make a wrong loss run.

        For example, cross-entropy takes flattened outputs for the classes of one sample. One row then has no gradient.
        """

        def cut(row: int) -> Any:
            return _pytree.tree_map_only(Tensor, lambda each: each[row : row + 1] if each.ndim else each, output)

        return any(self.verdict(cut(row), targets[row : row + 1]) == "runs" for row in range(len(targets)))

    def verdict(self, output: Any, targets: Tensor) -> Verdict:
        leaves = _pytree.tree_map_only(Tensor, _as_leaf, output)
        tensors = [each for each in _pytree.tree_leaves(leaves) if isinstance(each, Tensor) and each.requires_grad]
        scores = scores_of(leaves)
        if not tensors and scores is not None and scores.requires_grad:  # The output is an object of the user's.
            tensors = [scores]
        targets = targets.clone()
        watcher = BroadcastWatcher(tensors, targets)
        try:
            with watcher:
                total = self._total(_pytree.tree_map_only(Tensor, Tensor.clone, leaves), targets)
            gradients: tuple[Tensor | None, ...] = ()
            if tensors and total.requires_grad:
                gradients = torch.autograd.grad(total, tensors, allow_unused=True)
        except USER_ERRORS:
            return "fails"
        if watcher.has_broadcast:
            return "broadcasts"
        has_gradient = not tensors or any(each is not None and each.any() for each in gradients)
        return "runs" if has_gradient else "has no gradient"

    def ignores(self, output: Any, targets: Tensor) -> bool:
        """Tell whether the loss stays the same whatever its targets are."""
        others = (targets.roll(1, 0), torch.zeros_like(targets), torch.ones_like(targets), 1 - targets.long())
        with suppress(*USER_ERRORS):
            value = self._value(output, targets)
            return all(self._value(output, each.to(targets.dtype)) == value for each in others)
        return False

    def power(self, shape: tuple[int, ...], all_targets: Array) -> float | None:
        """Return `Problem.loss_power` for outputs of this shape, or None if this is no regression loss.

        A regression loss depends only on the difference between output and target, and grows with it.
        """
        targets = some_targets(all_targets).float()
        if math.prod(shape) != targets[0].numel():
            return None
        noise = torch.Generator().manual_seed(0)
        errors = torch.randn(targets.shape, generator=noise)
        zeros = torch.zeros_like(targets)
        fitted = self.fitted_to(errors.reshape(-1, *shape), targets, are_whole=False)
        if fitted is None:
            return None

        def value(errors: Tensor, targets: Tensor = zeros) -> float:
            return fitted._value((targets + errors).reshape(-1, *shape), targets)

        with suppress(*USER_ERRORS):
            large = errors * max(1.0, targets.abs().max().item())  # Small errors would be lost in rounding.
            standardised = torch.randn(targets.shape, generator=noise)
            pairs = ((value(large, targets), value(large)), (value(errors, standardised), value(errors)))
            if not (all(_are_close(*pair) for pair in pairs) and value(zeros) < value(errors / 4) < value(errors)):
                return None
            powers = [math.log10(abs(value(10 * size * errors) / value(size * errors))) for size in (0.1, 1.0, 100.0)]
            return round(powers[0], 2) if _are_close(min(powers), max(powers)) else 0.0
        return None

    def _value(self, output: Any, targets: Tensor) -> float:
        with torch.no_grad():
            return self._total(_pytree.tree_map_only(Tensor, Tensor.clone, output), targets.clone()).item()

    def _total(self, output: Any, targets: Tensor) -> Tensor:
        seed_generators(0)
        with warnings.catch_warnings(action="ignore"):
            total: Tensor = building.build_loss(self.ref, self.read, self.model)(output, targets)[0]
        return total


def some_targets(targets: Array, count: int = 7) -> Tensor:
    """Return the targets of a few rows, with the least and the greatest value among them."""
    rows = np.linspace(0, len(targets) - 1, count).astype(int)
    rows[1:3] = [int(position) // targets[0].size for position in (targets.argmin(), targets.argmax())]
    return take(targets, rows)


def with_noise(output: Any) -> Any:
    """An output that is the same for all classes would hide the targets' effect. Probabilities stay probabilities."""
    noise = torch.Generator().manual_seed(0)

    def moved(tensor: Tensor) -> Tensor:
        if not tensor.is_floating_point():
            return tensor
        return (tensor.detach() + torch.rand(tensor.shape, generator=noise).to(tensor.dtype)) / 2

    return _pytree.tree_map_only(Tensor, moved, output)


def _as_leaf(tensor: Tensor) -> Tensor:
    return tensor.detach().requires_grad_(tensor.is_floating_point())


def _are_close(first: float, second: float) -> bool:
    return math.isclose(first, second, rel_tol=_SAME)


class BroadcastWatcher(EagerDispatchMode):
    """This notices an operation that compares each output with many targets, as `(n, 1) - (n,)` does."""

    def __init__(self, outputs: Iterable[Tensor], targets: Tensor) -> None:
        super().__init__()
        self._origins = {id(each): (each, {"output"}) for each in outputs}
        """Each tensor's id maps to the tensor, and to the arguments from which it was computed."""
        self._origins[id(targets)] = targets, {"target"}
        self.has_broadcast = False

    def __torch_dispatch__(self, operation: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = operation(*args, **(kwargs or {}))
        known = [self._origins[id(each)] for each in _pytree.tree_leaves(args) if id(each) in self._origins]
        for each in _pytree.tree_leaves(result):
            if isinstance(each, Tensor) and known:
                self._origins[id(each)] = each, set().union(*(origins for _, origins in known))

        outputs = [tensor for tensor, origins in known if origins == {"output"}]
        targets = [tensor for tensor, origins in known if origins == {"target"}]
        is_elementwise = torch.Tag.pointwise in operation.tags
        for output, target in itertools.product(outputs, targets):
            if is_elementwise and output.ndim != target.ndim:
                self.has_broadcast |= result.numel() > max(output.numel(), target.numel())
            elif output.shape == target.shape:  # PyTorch's own losses expand both first.
                self.has_broadcast |= _is_expanded(output) and _is_expanded(target)
        return result


def _is_expanded(tensor: Tensor) -> bool:
    return any(size > 1 and not stride for size, stride in zip(tensor.shape, tensor.stride(), strict=True))
