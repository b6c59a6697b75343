"""Under `torch.vmap`, three of PyTorch's layers need another `forward`. Each computes the same as before."""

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
            elif type(module) is nn.Embedding and module.max_norm is None and not module.scale_grad_by_freq:
                vars(module).setdefault("forward", functools.partial(self._embedding, module))

    def _linear(self, layer: nn.Linear, inputs: Tensor) -> Tensor:
        """PyTorch's rule for this layer multiplies two tensors by one, which takes as long as the layer's product."""
        product = inputs @ layer.weight.T
        if layer.bias is None:
            return product
        return product.add_(layer.bias)

    def _embedding(self, layer: nn.Embedding, indices: Tensor) -> Tensor:
        """PyTorch's rule for this layer joins the tables of all models.

        Only the first model would keep its padding row, and an index past one table's end would read the next table.
        """
        rows = layer.weight.gather(0, indices.reshape(-1, 1).expand(-1, layer.weight.shape[1]))
        vectors = rows.reshape(*indices.shape, -1)
        if layer.padding_idx is None:
            return vectors
        return vectors.detach().where((indices == layer.padding_idx).unsqueeze(-1), vectors)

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
