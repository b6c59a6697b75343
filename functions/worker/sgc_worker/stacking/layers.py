"""Under `torch.vmap`, two of PyTorch's layers need another `forward`. Each computes the same as before."""

import functools
from contextlib import AbstractContextManager, nullcontext

from torch import Tensor, nn


class AdaptedLayers:
    """Creating this changes the model's layers."""

    def __init__(self, model: nn.Module) -> None:
        self.around_dropout: AbstractContextManager[object] = nullcontext()
        for module in model.modules():
            if type(module) is nn.Linear:
                vars(module).setdefault("forward", functools.partial(self._linear, module))
            elif type(module) is nn.Dropout:
                vars(module).setdefault("forward", functools.partial(self._dropout, module))

    def _linear(self, layer: nn.Linear, inputs: Tensor) -> Tensor:
        """PyTorch's rule for this layer multiplies two tensors by one, which takes as long as the layer's product."""
        product = inputs @ layer.weight.T
        if layer.bias is None:
            return product
        return product.add_(layer.bias)

    def _dropout(self, layer: nn.Dropout, inputs: Tensor) -> Tensor:
        """Dropout draws in the order of its input's memory, but under `torch.vmap` in the order of its axes.

        The two differ for a transposed input, such as the output of attention.
        """
        order = sorted(range(inputs.ndim), key=inputs.stride, reverse=True)
        is_transposed = order != sorted(order)
        if is_transposed:
            inputs = inputs.permute(order)
        with self.around_dropout:
            dropped = nn.Dropout.forward(layer, inputs)
        if is_transposed:
            return dropped.permute([order.index(axis) for axis in range(inputs.ndim)])
        return dropped
