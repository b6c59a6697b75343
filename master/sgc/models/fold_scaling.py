"""This module folds standardisation into a built-in model's first and last layers, so that it takes raw numbers."""

import torch
from torch import Tensor, nn

from sgc.config.settings import TABULAR
from sgc.data.preprocessing.scaling import Scaling, Scalings
from sgc_worker.usercode.building import fitting
from sgc_worker.wire.protocol import CodeRef


def can_fold(architecture: CodeRef, scalings: Scalings) -> bool:
    """The `tabular` model does not begin with a linear layer, so its weights take standardised inputs."""
    return architecture.source is None and architecture.name != TABULAR and bool(scalings.inputs or scalings.targets)


def folded(weights: dict[str, Tensor], scalings: Scalings) -> dict[str, Tensor]:
    """Return weights that include the standardisation.

    The first layer has no padding, so an input shift is a bias shift.
    """
    layers = sorted({int(name.partition(".")[0]) for name in weights})
    first = (f"{layers[0]}.weight", f"{layers[0]}.bias")
    last = (f"{layers[-1]}.weight", f"{layers[-1]}.bias")
    changed = {name: weights[name].double() for name in (*first, *last) if name in weights}
    scaling = scalings.inputs
    if scaling:
        shift, factor = _tensors(scaling)
        weight, bias = (changed[name] for name in first)
        if scaling.order:
            weight = weight[:, torch.tensor(scaling.order).argsort()]
        weight = weight * factor
        changed |= dict(zip(first, (weight, bias - (weight * shift).flatten(1).sum(1)), strict=True))
    scaling = scalings.targets
    if scaling:
        shift, factor = _tensors(scaling)
        weight, bias = (changed[name] for name in last)
        changed |= dict(zip(last, (weight / factor[:, None], bias / factor + shift), strict=True))
    return weights | {name: tensor.float().contiguous() for name, tensor in changed.items()}


def unfolded(weights: dict[str, Tensor], model: nn.Module, scalings: Scalings) -> dict[str, Tensor]:
    """Undo `folded`, for initial weights. A layer that does not fit the model is left as it is."""
    fits = fitting(model, weights)
    layers = [name for name, each in model.named_children() if [*each.parameters()]]
    changed = {name: fit.double() for name, fit in fits.items()}
    first, last = ((f"{layer}.weight", f"{layer}.bias") for layer in (layers[0], layers[-1]))
    scaling = scalings.inputs
    if scaling and fits.keys() >= set(first):
        shift, factor = _tensors(scaling)
        weight, bias = (changed[name] for name in first)
        scaled = torch.where(factor == 0, 0, weight / factor)
        if scaling.order:
            scaled = scaled[:, scaling.order]
        changed |= dict(zip(first, (scaled, bias + (weight * shift).flatten(1).sum(1)), strict=True))
    scaling = scalings.targets
    if scaling and fits.keys() >= set(last):
        shift, factor = _tensors(scaling)
        weight, bias = (changed[name] for name in last)
        changed |= dict(zip(last, (weight * factor[:, None], (bias - shift) * factor), strict=True))
    return weights | {name: changed[name].float().contiguous() for name in (*first, *last) if name in changed}


def _tensors(scaling: Scaling) -> tuple[Tensor, Tensor]:
    return torch.tensor(scaling.shift, dtype=torch.float64), torch.tensor(scaling.factor, dtype=torch.float64)
