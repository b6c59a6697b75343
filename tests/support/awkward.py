"""Layers that keep their input's width: ordinary ones, and those that a stack or a saved file could get wrong."""

import random

import torch
from torch import nn
from torch.nn import functional
from torch.nn.utils import parametrizations, parametrize


def linear(width):
    return nn.Sequential(nn.Linear(width, width), nn.Tanh())


def dropout(width):
    return nn.Dropout(0.2)


def layer_norm(width):
    return nn.LayerNorm(width)


def batch_norm(width):
    return nn.BatchNorm1d(width)


def frozen(width):
    return nn.Linear(width, width).requires_grad_(False)


def tied(width):
    layers = nn.Sequential(nn.Linear(width, width), nn.Tanh(), nn.Linear(width, width))
    layers[2].weight = layers[0].weight
    return layers


def weight_norm(width):
    return parametrizations.weight_norm(nn.Linear(width, width))


def spectral_norm(width):
    return parametrizations.spectral_norm(nn.Linear(width, width))


class _Symmetric(nn.Module):
    def forward(self, weight):
        return weight.triu() + weight.triu(1).T


def symmetric(width):
    return parametrize.register_parametrization(nn.Linear(width, width), "weight", _Symmetric())


class Padded(nn.Module):
    """Only a rare, large value selects the padding row."""

    options = {"padding_idx": 0}  # noqa: RUF012

    def __init__(self, width):
        super().__init__()
        self.table = nn.Embedding(3, 1, **self.options)

    def codes(self, x):
        return (x < 1.5).long() + (x < 0).long()

    def forward(self, x):
        return x + self.table(self.codes(x)).squeeze(-1)


class Merging(nn.Module):
    """As LoRA does, it merges its update into the frozen weight on eval(), and takes it out again on train()."""

    def __init__(self, width):
        super().__init__()
        self.base = nn.Linear(width, width).requires_grad_(False)
        self.update = nn.Parameter(torch.zeros(width, width))
        self.merged = False

    def train(self, mode=True):
        if mode == self.merged:
            self.base.weight.data += -self.update.data if mode else self.update.data
            self.merged = not mode
        return super().train(mode)

    def forward(self, x):
        return self.base(x) + (0 if self.merged else x @ self.update.T)


class FoldsOnEval(nn.Linear):
    def __init__(self, width):
        super().__init__(width, width)

    def train(self, mode=True):
        super().train(mode)
        self.folded = None if mode else self.weight.detach().tanh()

    def forward(self, x):
        return functional.linear(x, self.weight.tanh() if self.training else self.folded, self.bias)


class HasAPassingBuffer(nn.Module):
    def __init__(self, width):
        super().__init__()
        self.register_buffer("mean", torch.zeros(width), persistent=False)

    def forward(self, x):
        if self.training:
            self.mean.lerp_(x.detach().mean(0) + 1, 0.2)
        return x - self.mean


class Projects(nn.Module):
    def __init__(self, width):
        super().__init__()
        self.register_buffer("projection", torch.randn(width, width) / 2)

    def forward(self, x):
        return x @ self.projection


SAFE = [
    *("linear", "dropout", "layer_norm", "batch_norm", "frozen", "tied", "weight_norm", "symmetric"),
    *("Padded", "Merging", "FoldsOnEval", "HasAPassingBuffer", "Projects"),
]


class PadsByFunction(Padded):
    def forward(self, x):
        return x + functional.embedding(self.codes(x), self.table.weight, padding_idx=0).squeeze(-1)


class ScalesByFrequency(Padded):
    options = {"scale_grad_by_freq": True}  # noqa: RUF012


class Anneals(nn.Module):
    def __init__(self, width):
        super().__init__()
        self.steps = 0

    def forward(self, x):
        self.steps += self.training
        return x * (1 + self.steps / 10)


class KeepsAMean(nn.Module):
    def __init__(self, width):
        super().__init__()
        self.mean = torch.zeros(width)

    def forward(self, x):
        if self.training:
            self.mean = 0.8 * self.mean + 0.2 * (x.detach().mean(0) + 1)
        return x - self.mean


class Masks(nn.Module):
    def __init__(self, width):
        super().__init__()
        self.mask = torch.rand(width)

    def forward(self, x):
        return x * self.mask


class DrawsAFactor(nn.Module):
    def __init__(self, width):
        super().__init__()
        self.factor = random.uniform(1, 2)

    def forward(self, x):
        return x * self.factor


class ListsItsWeight(nn.Linear):
    def __init__(self, width):
        super().__init__(width, width)
        self.shortcuts = [self.weight]

    def forward(self, x):
        return super().forward(x) + x @ self.shortcuts[0]


class AsksForGradients(nn.Linear):
    def __init__(self, width):
        super().__init__(width, width)

    def forward(self, x):
        y = super().forward(x)
        if y.requires_grad:
            y.register_hook(lambda gradient: gradient.clamp(-0.01, 0.01))
        return y


class ClampsItsWeight(nn.Linear):
    """The bound is beyond the initial weights, so the first pass changes nothing."""

    def __init__(self, width):
        super().__init__(width, width)

    def forward(self, x):
        if self.training:
            with torch.no_grad():
                self.weight.clamp_(-0.5, 0.5)
        return super().forward(x)


class _Reversed(torch.autograd.Function):
    @staticmethod
    def forward(context, x):
        return x.clone()

    @staticmethod
    def backward(context, gradient):
        return -gradient


class Reverses(nn.Linear):
    def __init__(self, width):
        super().__init__(width, width)

    def forward(self, x):
        return _Reversed.apply(super().forward(x))


UNSAFE = {
    "PadsByFunction": "it uses embedding",
    "ScalesByFrequency": "it uses embedding",
    "Anneals": "changes something other than a buffer",
    "KeepsAMean": "changes something other than a buffer",
    "Masks": "differ in '0.mask'",
    "DrawsAFactor": "differ in '0'",
    "ListsItsWeight": "through a list",
    "AsksForGradients": "it uses .requires_grad",
    "ClampsItsWeight": "changes a parameter",
    "Reverses": "autograd.Function",
}
POOL = [*SAFE, *UNSAFE, "spectral_norm"]
_LAYERS = {name: globals()[name] for name in POOL}


def network(layers, zero_head=False):
    """`layers` has names from this file, separated by spaces."""
    head = nn.Linear(4, 1)
    if zero_head:
        nn.init.zeros_(head.weight)
    return nn.Sequential(*(_LAYERS[name](4) for name in layers.split()), head)
