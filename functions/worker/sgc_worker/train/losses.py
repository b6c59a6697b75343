"""These are the built-in losses. Each returns a sum over samples, and the weight that turns it into a mean."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from sgc_worker.train.metrics import IGNORED

Loss = Callable[[Any, Tensor], tuple[Tensor, Tensor | float]]


def logits_of(output: Any) -> Any:
    """Return the output's item or attribute `logits`, or else the output itself."""
    if isinstance(output, Mapping):
        return output.get("logits", output)
    return getattr(output, "logits", output)


def scores_of(output: object) -> Tensor | None:
    """Return the tensor that predictions are made from. Of several unnamed outputs, that is the first."""
    found = logits_of(output)
    if isinstance(found, tuple | list) and found:
        found = found[0]
    if not isinstance(found, Tensor):
        return None
    return found


def have_one_shape(first: Tensor, second: Tensor) -> bool:
    """Tell whether the shapes differ only by axes of size 1, as (n, 1) and (n,) do."""
    return [size for size in first.shape if size != 1] == [size for size in second.shape if size != 1]


def cross_entropy(
    output: Any,
    target: Tensor,
    weight: Sequence[float] | None = None,
    ignore_index: int = IGNORED,
    label_smoothing: float = 0.0,
) -> tuple[Tensor, Tensor | float]:
    """The arguments are those of `torch.nn.CrossEntropyLoss`."""
    output = logits_of(output)
    class_weights = None if weight is None else output.new_tensor(weight)
    total = functional.cross_entropy(
        output, target, class_weights, ignore_index=ignore_index, reduction="sum", label_smoothing=label_smoothing
    )
    if target.is_floating_point():  # The targets are probabilities instead of labels.
        return total, target.numel() / target.shape[1]
    return total, weight_of_labels(target, class_weights, ignore_index)


def weight_of_labels(labels: Tensor, class_weights: Tensor | None, ignore_index: int) -> Tensor:
    """This selects nothing by a mask, because `torch.vmap` cannot."""
    counted = labels != ignore_index
    if class_weights is None:
        return counted.sum()
    return (class_weights[labels * counted] * counted).sum()


def for_stacks(loss: Loss) -> Loss:
    """Return the same loss in the form that is fastest under `torch.vmap`."""
    if isinstance(loss, functools.partial) and loss.func is cross_entropy and not loss.keywords:
        return _cross_entropy_by_gather
    return loss


def _cross_entropy_by_gather(output: Any, target: Tensor) -> tuple[Tensor, Tensor | float]:
    """Under `torch.vmap`, PyTorch's own cross-entropy runs as Python code, with twice as many operations."""
    if target.is_floating_point():
        return cross_entropy(output, target)
    counted = target != IGNORED
    chosen = logits_of(output).log_softmax(1).gather(1, (target * counted).unsqueeze(1)).squeeze(1)
    return -chosen.where(counted, 0.0).sum(), counted.sum()


def binary_cross_entropy(
    output: Any, target: Tensor, pos_weight: float | Sequence[float] | None = None
) -> tuple[Tensor, float]:
    """The output holds logits. `pos_weight` is that of `torch.nn.BCEWithLogitsLoss`."""
    output, target = _alike(output, target)
    if pos_weight is None:
        weights = None
    else:
        weights = output.new_tensor(pos_weight)
    total = functional.binary_cross_entropy_with_logits(output, target, reduction="sum", pos_weight=weights)
    return total, target.numel()


def mse(output: Any, target: Tensor) -> tuple[Tensor, float]:
    return functional.mse_loss(*_alike(output, target), reduction="sum"), target.numel()


def mae(output: Any, target: Tensor) -> tuple[Tensor, float]:
    return functional.l1_loss(*_alike(output, target), reduction="sum"), target.numel()


def huber(output: Any, target: Tensor, delta: float = 1.0) -> tuple[Tensor, float]:
    """`delta` is that of `torch.nn.HuberLoss`."""
    return functional.huber_loss(*_alike(output, target), reduction="sum", delta=delta), target.numel()


def pinball(output: Any, target: Tensor, quantile: float = 0.5) -> tuple[Tensor, float]:
    """This loss is lowest where the share `quantile` of the targets lies below the output."""
    if not 0 < quantile < 1:
        raise ValueError(f"quantile is {quantile}, and must be above 0 and below 1")
    output, target = _alike(output, target)
    errors = target - output
    return torch.maximum(quantile * errors, (quantile - 1) * errors).sum(), target.numel()


def _alike(output: Any, target: Tensor) -> tuple[Tensor, Tensor]:
    """Broadcasting (n, 1) against (n,) would compare every sample with every other."""
    output = logits_of(output)
    if not have_one_shape(output, target):
        raise ValueError(f"the output has shape {tuple(output.shape)} and the target {tuple(target.shape)}")
    return output, target.reshape(output.shape).to(output.dtype)


LOSSES: dict[str, Callable[..., tuple[Tensor, Tensor | float]]] = {
    "cross-entropy": cross_entropy,
    "binary-cross-entropy": binary_cross_entropy,
    "mse": mse,
    "mae": mae,
    "huber": huber,
    "quantile": pinball,
}
