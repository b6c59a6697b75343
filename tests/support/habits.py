"""An optimizer, a schedule, an augmentation and a model of two inputs, as a user would write them."""

import numpy as np
import torch
from torch import nn
from torch.optim import lr_scheduler

SAMPLES = 90


def rmsprop(parameters, lr):
    return torch.optim.RMSprop(parameters, lr, momentum=0.5, centered=True)


def by_layer(model, lr):
    return torch.optim.NAdam([{"params": model[0].parameters(), "lr": lr / 10}, {"params": model[2].parameters()}], lr)


def milestones(optimizer):
    parts = [
        lr_scheduler.LambdaLR(optimizer, lambda step: 0.5 + step),
        lr_scheduler.MultiStepLR(optimizer, [1, 3], 0.5),
    ]
    return lr_scheduler.SequentialLR(optimizer, parts, [2])


def one_cycle(optimizer, total_steps):
    return lr_scheduler.OneCycleLR(optimizer, 0.05, total_steps)


def on_plateau(optimizer):
    return lr_scheduler.ReduceLROnPlateau(optimizer)


def halve(inputs):
    return inputs / 2


def jumble(inputs, targets):
    order = torch.randperm(len(inputs))
    return inputs[order] + 0.3 * torch.randn(inputs.shape) * np.random.rand(), targets[order]  # noqa: NPY002


def drops_a_sample(inputs):
    return inputs[1:]


class Reader(nn.Module):
    def __init__(self):
        super().__init__()
        self.words = nn.Embedding(11, 4)
        self.head = nn.Linear(4, 3)

    def forward(self, ids, mask):
        return self.head(self.words(ids).masked_fill(~mask[..., None], 0).sum(1))


def sentences():
    generator = torch.Generator().manual_seed(0)
    ids = torch.randint(11, (SAMPLES, 5), generator=generator)
    mask = torch.rand(SAMPLES, 5, generator=generator) < 0.7
    return ids, mask, ids[:, 0] % 3
