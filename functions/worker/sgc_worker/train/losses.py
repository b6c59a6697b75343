"""These are the built-in losses. Each returns a sum over samples, and the weight that turns it into a mean."""

import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from torch import Tensor, nn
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
    return total, _weight_of_labels(target, class_weights, ignore_index)


def _weight_of_labels(labels: Tensor, class_weights: Tensor | None, ignore_index: int) -> Tensor:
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


def _alike(output: Any, target: Tensor) -> tuple[Tensor, Tensor]:
    """Broadcasting (n, 1) against (n,) would compare every sample with every other."""
    output = logits_of(output)
    if output.squeeze().shape != target.squeeze().shape:
        raise ValueError(f"the output has shape {tuple(output.shape)} and the target {tuple(target.shape)}")
    return output, target.reshape(output.shape).to(output.dtype)


@dataclass(frozen=True)
class MeanLossAdapter:
    """This adapts a loss that returns a mean, as PyTorch's do, or each sample's loss, or a sum and its weight."""

    loss: Callable[..., Any]

    def __call__(self, output: Any, target: Tensor, **keywords: Any) -> Any:
        loss = self.loss
        of_torch = str(getattr(getattr(loss, "func", loss), "__module__", "")).startswith("torch.")
        result = loss(logits_of(output) if of_torch else output, target, **keywords)
        if not isinstance(result, Tensor):
            return result
        if result.ndim:
            return result.sum(), result.numel()
        if isinstance(loss, nn.NLLLoss | nn.CrossEntropyLoss) and not target.is_floating_point():
            weight = _weight_of_labels(target, loss.weight, loss.ignore_index)
            return (result * weight).where(weight > 0, 0.0), weight  # The mean over no labels is NaN.
        return result * len(target), len(target)


LOSSES: dict[str, Callable[..., tuple[Tensor, Tensor | float]]] = {
    "cross-entropy": cross_entropy,
    "binary-cross-entropy": binary_cross_entropy,
    "mse": mse,
}
