"""The built-in losses. Each returns a sum over samples, and the weight that turns it into a mean."""

from collections.abc import Callable, Sequence
from typing import Any

from torch import Tensor
from torch.nn import functional

Loss = Callable[[Any, Tensor], tuple[Tensor, Tensor | float]]


def cross_entropy(
    output: Tensor,
    target: Tensor,
    weight: Sequence[float] | None = None,
    ignore_index: int = -100,
    label_smoothing: float = 0.0,
) -> tuple[Tensor, Tensor | float]:
    """The arguments are those of `torch.nn.CrossEntropyLoss`."""
    class_weights = None if weight is None else output.new_tensor(weight)
    total = functional.cross_entropy(
        output, target, class_weights, ignore_index=ignore_index, reduction="sum", label_smoothing=label_smoothing
    )
    if target.is_floating_point():  # Probabilities in place of labels.
        return total, target.numel() / target.shape[1]
    counted = target != ignore_index
    return total, counted.sum() if class_weights is None else class_weights[target[counted]].sum()


def mse(output: Tensor, target: Tensor) -> tuple[Tensor, float]:
    # Broadcasting (n, 1) against (n,) would compare every sample with every other.
    if output.squeeze().shape != target.squeeze().shape:
        raise ValueError(f"the output has shape {tuple(output.shape)} and the target {tuple(target.shape)}")
    return functional.mse_loss(output, target.reshape(output.shape).to(output.dtype), reduction="sum"), target.numel()


LOSSES: dict[str, Callable[..., tuple[Tensor, Tensor | float]]] = {"cross-entropy": cross_entropy, "mse": mse}
