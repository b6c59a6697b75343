"""Ordinary networks for six inputs and three classes. The first list can be stacked, and the second cannot."""

import logging
import random
import warnings

import torch
from torch import nn
from torch.nn import functional


def mlp():
    return nn.Sequential(nn.Linear(6, 16), nn.Tanh(), nn.Linear(16, 3))


def dropout():
    return nn.Sequential(nn.Dropout(0.1), nn.Linear(6, 16), nn.GELU(), nn.Dropout(0.3), nn.Linear(16, 3))


def batch_norm():
    return nn.Sequential(nn.Linear(6, 16, bias=False), nn.BatchNorm1d(16), nn.SiLU(), nn.Linear(16, 3))


def group_norm():
    return nn.Sequential(nn.Linear(6, 16), nn.GroupNorm(2, 16), nn.ELU(), nn.AlphaDropout(0.1), nn.Linear(16, 3))


def convolution():
    return nn.Sequential(
        nn.Unflatten(1, (1, 6)),
        nn.Conv1d(1, 4, 3, bias=False),
        nn.BatchNorm1d(4),
        nn.SiLU(),
        nn.Dropout1d(0.2),
        nn.Flatten(),
        nn.Linear(16, 3),
    )


def image():
    return nn.Sequential(
        nn.Unflatten(1, (1, 2, 3)),
        nn.Conv2d(1, 4, 3, padding=1),
        nn.Tanh(),
        nn.AvgPool2d(2),
        nn.Flatten(),
        nn.Linear(4, 3),
    )


def weight_norm():
    return nn.Sequential(nn.utils.parametrizations.weight_norm(nn.Linear(6, 16)), nn.Tanh(), nn.Linear(16, 3))


def frozen():
    model = mlp()
    model[0].requires_grad_(False)
    return model


class Residual(nn.Module):
    def __init__(self):
        super().__init__()
        self.block = nn.Sequential(nn.LayerNorm(6), nn.Linear(6, 12), nn.GELU(), nn.Linear(12, 6))
        self.gate = nn.Parameter(torch.tensor(0.5))
        self.head = nn.Linear(6, 3)

    def forward(self, x):
        return self.head(x + self.gate * self.block(x))


class Tied(nn.Module):
    def __init__(self):
        super().__init__()
        self.first = nn.Linear(6, 6)
        self.second = nn.Linear(6, 6)
        self.second.weight = self.first.weight
        self.unused = nn.Linear(2, 2)
        self.head = nn.Linear(6, 3)

    def forward(self, x):
        return {"logits": self.head(self.second(self.first(x).tanh()).tanh())}["logits"]


class Embedding(nn.Module):
    def __init__(self):
        super().__init__()
        self.table = nn.Embedding(5, 4)
        self.head = nn.Linear(24, 3)

    def forward(self, x):
        return self.head(self.table((x + 2).clamp(0, 4).long()).flatten(1))


class Transformer(nn.Module):
    def __init__(self):
        super().__init__()
        self.lift = nn.Linear(2, 8)
        self.layer = nn.TransformerEncoderLayer(8, 2, 16, dropout=0.1, activation="gelu", batch_first=True)
        self.head = nn.Linear(8, 3)

    def forward(self, x):
        return self.head(self.layer(self.lift(x.view(-1, 3, 2))).mean(1))


class Noisy(nn.Module):
    def __init__(self):
        super().__init__()
        self.register_buffer("projection", torch.randn(6, 16))
        self.head = nn.Linear(16, 3)

    def forward(self, x):
        if self.training:
            x = x + 0.1 * torch.randn_like(x) + 0.1 * torch.rand(6)
        return self.head((x @ self.projection).cos())


class Recurrent(nn.Module):
    def __init__(self):
        super().__init__()
        self.input = nn.Linear(2, 8)
        self.state = nn.Linear(8, 8)
        self.head = nn.Linear(8, 3)

    def forward(self, x):
        hidden = x.new_zeros(len(x), 8)
        for piece in x.split(2, 1):
            hidden = (self.input(piece) + self.state(hidden)).tanh()
        return self.head(hidden)


STACKABLE = [
    "mlp",
    "dropout",
    "batch_norm",
    "group_norm",
    "convolution",
    "image",
    "weight_norm",
    "frozen",
    "Residual",
    "Tied",
    "Embedding",
    "Transformer",
    "Noisy",
    "Recurrent",
]


class _Wrapped(nn.Module):
    def __init__(self):
        super().__init__()
        self.layers = mlp()


class Branches(_Wrapped):
    def forward(self, x):
        return self.layers(x if x.mean() > 0 else -x)


class Counts(_Wrapped):
    steps = 0

    def forward(self, x):
        self.steps += self.training
        return self.layers(x * (1 if self.steps < 5 else 2))


class Prints(_Wrapped):
    def forward(self, x):
        print(x.mean())
        return self.layers(x)


class Logs(_Wrapped):
    def forward(self, x):
        logging.getLogger("mine").info("the mean is %s", x.mean())
        return self.layers(x)


class DrawsInPython(_Wrapped):
    def forward(self, x):
        return self.layers(x * (2 if random.random() < 0.01 else 1))


class KeepsAPlainTensor(_Wrapped):
    def __init__(self):
        super().__init__()
        self.mask = torch.rand(6)

    def forward(self, x):
        return self.layers(x * self.mask)


class ReplacesABuffer(_Wrapped):
    def __init__(self):
        super().__init__()
        self.register_buffer("mean", torch.zeros(6))

    def forward(self, x):
        if self.training:
            self.mean = 0.9 * self.mean + 0.1 * x.mean(0)
        return self.layers(x - self.mean)


def hooked():
    model = mlp()
    model[0].weight.register_hook(lambda gradient: gradient.clamp(-100, 100))
    return model


NOT_STACKABLE = {
    "Branches": "torch.vmap cannot run it",
    "Counts": "changes something other than a buffer",
    "Prints": "prints or logs",
    "Logs": "prints or logs",
    "DrawsInPython": "random numbers from Python",
    "KeepsAPlainTensor": "other results in a stack",
    "ReplacesABuffer": "not stacked",
    "hooked": "hooks",
}


class FailsWhenLarge(_Wrapped):
    """It indexes past the end of a table once its weights have grown, as a large learning rate makes them."""

    def __init__(self):
        super().__init__()
        self.norm = nn.BatchNorm1d(6)
        self.register_buffer("table", torch.ones(4))

    def forward(self, x):
        x = self.norm(x)
        size = self.layers[0].weight.detach().abs().max().long().reshape(1)
        return self.layers(x) * self.table.gather(0, size * self.training)


class Warns(_Wrapped):
    def __init__(self):
        super().__init__()
        print(f"built with {self.layers[0].weight[0, 0]:.4f}")

    def forward(self, x):
        warnings.warn("take care", stacklevel=1)
        if not self.training:
            print("evaluating", self.layers[2].bias.mul(100).long()[:1])
        return self.layers(x)


def focal_loss(output, target):
    losses = functional.cross_entropy(output, target, reduction="none")
    return (1 - (-losses).exp()) ** 2 * losses
