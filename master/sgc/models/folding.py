"""Moves the standardising into a built-in model's first and last layers, so that it takes and gives raw numbers."""

import torch
from torch import Tensor

from sgc.preparation.preparations import Preparation
from sgc_worker.protocol import CodeRef


def folds(architecture: CodeRef, preparation: Preparation) -> bool:
    return architecture.source is None and bool(preparation.scaling or preparation.target.scaling)


def folded(weights: dict[str, Tensor], preparation: Preparation) -> dict[str, Tensor]:
    """The first layer has no padding, so a shift of its inputs is a shift of its bias."""
    layers = sorted({int(name.partition(".")[0]) for name in weights})
    first, last = (f"{layers[0]}.weight", f"{layers[0]}.bias"), (f"{layers[-1]}.weight", f"{layers[-1]}.bias")
    changed = {name: weights[name].double() for name in (*first, *last) if name in weights}
    if scaling := preparation.scaling:
        shift, factor = (torch.tensor(each, dtype=torch.float64) for each in (scaling.shift, scaling.factor))
        weight, bias = (changed[name] for name in first)
        weight = (weight[:, torch.tensor(scaling.order).argsort()] if scaling.order else weight) * factor
        changed |= dict(zip(first, (weight, bias - (weight * shift).flatten(1).sum(1)), strict=True))
    if scaling := preparation.target.scaling:
        shift, factor = (torch.tensor(each, dtype=torch.float64) for each in (scaling.shift, scaling.factor))
        weight, bias = (changed[name] for name in last)
        changed |= dict(zip(last, (weight / factor[:, None], bias / factor + shift), strict=True))
    return weights | {name: tensor.float().contiguous() for name, tensor in changed.items()}
