"""Broadcasting (n, 1) against (n,) raises no error in a loss or a metric, and gives a wrong number."""

import itertools
from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor
from torch.utils import _pytree

from sgc_worker.stacking.random_draws import EagerDispatchMode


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
