"""Models that keep state as they run, or break, as a user would write them. Tests name them as FILE.py:NAME."""

import os
import sys
from collections import deque

import numpy as np
import torch
from torch import nn
from torch.nn.utils import parametrizations

CALLS = []


def around(*middle, first=None):
    return nn.Sequential(first or nn.Linear(6, 8), *middle, nn.Tanh(), nn.Linear(8, 3))


def plain():
    return around()


def batch_norm():
    return around(nn.BatchNorm1d(8), first=nn.Linear(6, 8, bias=False))


def cumulative_batch_norm():
    return around(nn.BatchNorm1d(8, momentum=None), first=nn.Linear(6, 8, bias=False))


def dropout():
    return around(nn.Dropout(0.4))


def spectral_norm():
    return around(first=parametrizations.spectral_norm(nn.Linear(6, 8)))


def hooked_spectral_norm():
    return around(first=nn.utils.spectral_norm(nn.Linear(6, 8)))


def gradient_hooks():
    model = around()
    model[0].weight.register_hook(lambda gradient: gradient.clamp(-0.01, 0.01))
    model[2].register_full_backward_pre_hook(lambda module, outputs: (outputs[0] / outputs[0].norm(),))
    return model


def hook_with_memory():
    model = around()
    mean = torch.zeros(8, 6)
    calls = 0

    def smooth(gradient):
        nonlocal calls
        calls += 1
        return mean.lerp_(gradient, 1 / calls).clone()

    model[0].weight.register_hook(smooth)
    return model


def hook_that_runs_once():
    model = around()

    def centre(module, inputs):
        module.bias.data -= module.weight.data @ inputs[0].mean(0)
        handle.remove()

    handle = model[0].register_forward_pre_hook(centre)
    return model


def everything():
    model = around(nn.BatchNorm1d(8), nn.Dropout(0.2), first=parametrizations.spectral_norm(nn.Linear(6, 8, False)))
    model[-1].weight.register_hook(lambda gradient: gradient.clamp(-0.05, 0.05))
    return model


class Remembering(nn.Linear):
    """In a replaced buffer, one that starts as None, a bare tensor, a number, a queue and a dict."""

    def __init__(self):
        super().__init__(6, 3)
        self.register_buffer("mean", torch.zeros(6))
        self.register_buffer("first", None)
        self.spread = torch.ones(6)
        self.calls = 0
        self.recent = deque(maxlen=2)
        self.seen = {}

    def forward(self, inputs):
        self.calls += 1
        self.mean = 0.5 * self.mean + 0.5 * inputs.mean(0)
        self.first = inputs[0].clone() if self.first is None else self.first
        self.spread.lerp_(inputs.std(0), 0.3)
        self.recent.append(inputs.mean(0))
        self.seen[self.calls % 3] = self.seen.get(self.calls % 3, 0.0) + 0.1
        shift = self.mean + 0.1 * self.first + sum(self.recent) + sum(self.seen.values())
        return super().forward((inputs - shift) / self.spread) * min(1.0, self.calls / 5)


class Caching(nn.Linear):
    """Its distribution cannot be saved, and need not be."""

    def __init__(self):
        super().__init__(6, 3)

    def forward(self, inputs):
        self.noise = torch.distributions.Normal(super().forward(inputs), 0.1)
        return self.noise.rsample()


class Renormed(nn.Module):
    def __init__(self):
        super().__init__()
        self.bag = nn.EmbeddingBag(6, 3, max_norm=0.5)

    def forward(self, inputs):
        return self.bag(inputs.topk(2).indices)


class Changing(nn.Linear):
    """From its call number `after`, it does what `how` names."""

    def __init__(self, how=None, after=0):
        super().__init__(6, 3)
        self.how = how
        self.after = after
        self.table = np.zeros(3, np.float32)
        self.generator = torch.Generator().manual_seed(0)
        self.noise = None
        self.register_buffer("calls", torch.zeros(()))

    def forward(self, inputs):
        self.calls += self.training
        output = super().forward(inputs)
        return output if self.calls <= self.after or not self.how else getattr(self, self.how)(output)

    def draws(self, output):
        return output + torch.randn(3, generator=self.generator)

    def counts_globally(self, output):
        CALLS.append(1)
        return output

    def rewrites_an_array(self, output):
        self.table[:] = 7
        return output

    def fills_an_array(self, output):
        self.table += 1
        return output

    def freezes(self, output):
        self.bias.requires_grad_(False)
        return output

    def grows(self, output):
        self.scale = nn.Parameter(torch.ones(3))
        return output

    def reads_an_object(self, output):
        earlier = self.noise
        self.noise = torch.distributions.Normal(output.detach().mean(), 0.1)
        return output if earlier is None else output + earlier.sample()

    def raises(self, output):
        raise ValueError("its own words")

    def exits(self, output):
        sys.exit(3)

    def crashes(self, output):
        os._exit(1)

    def explodes(self, output):
        return output * torch.inf


class Flattening(nn.Module):
    """`view` fails on channels-last activations."""

    def __init__(self):
        super().__init__()
        self.convolution = nn.Conv2d(1, 8, 5)
        self.head = nn.Linear(8 * 12 * 12, 10)
        self.second = nn.Conv2d(8, 8, 2, stride=2)

    def forward(self, inputs):
        return self.head(self.second(self.convolution(inputs.view(-1, 1, 28, 28))).view(len(inputs), -1))
