"""This module replaces the Python objects in a caller's keywords with handles."""

import copy
import numbers
import os
import warnings
from collections.abc import Mapping
from typing import Any

import torch
from torch import nn
from torch.nn import functional

from sgc.config.handles import handle_for
from sgc.config.settings import Trait, having
from sgc.errors import InputError
from sgc.messages import Setting

_AS_MODULES: dict[Any, type[nn.Module]] = {
    functional.cross_entropy: nn.CrossEntropyLoss,
    functional.nll_loss: nn.NLLLoss,
    functional.mse_loss: nn.MSELoss,
    functional.binary_cross_entropy_with_logits: nn.BCEWithLogitsLoss,
}


def with_handles(settings: Mapping[str, Any], objects: dict[str, object]) -> dict[str, Any]:
    """Return the keywords with handles in place of objects. The objects are added to `objects`."""
    changed = dict(settings)
    loss = settings.get("loss")
    if loss is not None and not isinstance(loss, list):
        changed["loss"], args = _as_built_in(_tidy_loss(loss))
        if args:
            changed |= {"loss_args": args | (settings.get("loss_args") or {})}
    for key in filter(changed.__contains__, having(Trait.OBJECT)):
        value = changed[key]
        if _is_sweep(key, value):
            changed[key] = [_one(key, each, objects) for each in value]
        else:
            changed[key] = _one(key, value, objects)
    return changed


def _one(key: str, value: Any, objects: dict[str, object]) -> Any:
    if key == "model" and isinstance(value, Mapping):
        return with_handles(value, objects)
    if isinstance(value, torch.optim.Optimizer | torch.optim.lr_scheduler.LRScheduler):
        if key == "optimizer":
            takes = "the parameters"
        else:
            takes = "the optimizer"
        raise InputError(Setting(key) + " is built already", remedy=f"give its class, or a function that takes {takes}")
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    is_code = key in (*having(Trait.CODE), "metric")
    if value is None or isinstance(value, str | numbers.Number) or (is_code and not callable(value)):
        return value
    return handle_for(_tidy_loss(value) if key == "loss" else value, objects)


def _is_sweep(key: str, value: object) -> bool:
    if not isinstance(value, list) or key in having(Trait.PER_ROW):
        return False
    if key == "validation" and all(isinstance(each, numbers.Number) for each in value):
        return True
    return key not in ("data", "validation") or all(map(_is_whole_data, value))


def _is_whole_data(value: object) -> bool:
    return isinstance(value, str | os.PathLike) or hasattr(value, "columns")


def _tidy_loss(loss: Any) -> Any:
    loss = next((kind() for function, kind in _AS_MODULES.items() if loss is function), loss)
    if isinstance(loss, type) and issubclass(loss, nn.Module):
        raise InputError(
            Setting("loss") + f" is the class {loss.__name__}", remedy=f"give an instance, {loss.__name__}()"
        )
    if isinstance(loss, nn.modules.loss._Loss) and loss.reduction in ("sum", "none"):
        warnings.warn(f"The loss has reduction={loss.reduction!r}; sgc takes the gradient of its mean.", stacklevel=2)
        loss = copy.copy(loss)
        loss.reduction = "mean"
    return loss


def _as_built_in(loss: Any) -> tuple[Any, dict[str, Any]]:
    """Return the name and arguments of the built-in loss that equals this loss, or else the loss itself."""
    if type(loss) is nn.CrossEntropyLoss:
        weight = None if loss.weight is None else loss.weight.tolist()
        args = {"weight": weight, "ignore_index": loss.ignore_index, "label_smoothing": loss.label_smoothing}
        return "cross-entropy", {name: value for name, value in args.items() if value is not None}
    if type(loss) is nn.BCEWithLogitsLoss and loss.weight is None:
        args = {} if loss.pos_weight is None else {"pos_weight": loss.pos_weight.tolist()}
        return "binary-cross-entropy", args
    if type(loss) is nn.MSELoss:
        return "mse", {}
    return loss, {}
