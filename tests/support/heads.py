"""Models and losses whose outputs take the forms that people give them."""

from types import SimpleNamespace

import torch
from torch import nn
from torch.nn import functional


class Head(nn.Linear):
    def __init__(self, inputs=6, outputs=3, form="plain"):
        super().__init__(inputs, outputs)
        self.form = form

    def forward(self, x):
        scores = super().forward(x)
        forms = {
            "plain": lambda: scores,
            "squeezed": scores.squeeze,
            "sigmoid": lambda: scores.sigmoid()[:, 0],
            "item": lambda: {"hidden": x, "logits": scores},
            "attribute": lambda: SimpleNamespace(logits=scores),
            "pair": lambda: (scores, x),
        }
        return forms[self.form]()


def on_logit(output, target):
    return functional.binary_cross_entropy_with_logits(output.reshape(-1), target.float(), reduction="sum"), len(target)


def on_probability(output, target):
    return functional.binary_cross_entropy(output, target.float(), reduction="sum"), len(target)


def on_first(output, target):
    return functional.cross_entropy(output[0], target, reduction="sum"), len(target)


def absolute(output, target):
    return torch.abs(output[:, 0] - target).sum(), len(target)
