"""`CustomLoss` calls the user's loss with the shapes and types that a built-in loss gets."""

import inspect
import re
from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import Any

from torch import Tensor, nn

from sgc_worker.train.losses import have_one_shape, logits_of, scores_of, weight_of_labels
from sgc_worker.wire.protocol import Conversion

_NAMES_TARGETS = re.compile(r"y|ys|gt|.*(true|truth|target|label|actual).*")
_NAMES_OUTPUTS = re.compile(r".*(pred|hat|output|logit|score|prob).*")


def takes_targets_first(function: Callable[..., Any]) -> bool:
    """Tell whether the arguments are named as in scikit-learn and Keras, such as `(y_true, y_pred)`."""
    try:
        first, second, *_ = inspect.signature(getattr(function, "forward", function)).parameters
    except (TypeError, ValueError):  # It has no signature, or fewer than two arguments.
        return False
    is_first_target = _NAMES_TARGETS.fullmatch(first) and not _NAMES_OUTPUTS.fullmatch(first)
    return bool(is_first_target and _NAMES_OUTPUTS.fullmatch(second))


@dataclass(frozen=True)
class CustomLoss:
    """The loss may return a mean, as PyTorch's do, or each sample's loss, or a sum and its weight."""

    loss: Callable[..., Any]
    conversions: Collection[Conversion]
    targets_first: bool

    def __call__(self, output: Any, target: Tensor, **keywords: Any) -> Any:
        loss = self.loss
        samples = len(target) if target.ndim else 1
        if str(getattr(getattr(loss, "func", loss), "__module__", "")).startswith("torch."):
            output = logits_of(output)
        output, target = self._converted(output, target)
        arguments = (target, output) if self.targets_first else (output, target)

        result = loss(*arguments, **keywords)
        if not isinstance(result, Tensor):
            return result
        if result.ndim:
            return result.sum(), result.numel()
        if isinstance(loss, nn.NLLLoss | nn.CrossEntropyLoss) and not target.is_floating_point():
            weight = weight_of_labels(target, loss.weight, loss.ignore_index)
            return (result * weight).where(weight > 0, 0.0), weight  # The mean over no labels is NaN.
        return result * samples, samples

    def _converted(self, output: Any, target: Tensor) -> tuple[Any, Tensor]:
        conversions = self.conversions
        scores = scores_of(output)
        if scores is not None and conversions and have_one_shape(scores, target):
            if "reshape_target" in conversions:
                target = target.reshape(scores.shape)
            if "reshape_output" in conversions and scores is output:
                output = scores.reshape(target.shape)
        if "squeeze_target" in conversions and target.ndim > 1:
            target = target.squeeze(1)
        if "float_target" in conversions:
            target = target.float()
        if "long_target" in conversions:
            target = target.long()
        return output, target
