"""Small data, and a quick local run, for the tests of what a score means."""

import numpy as np
from torch import nn

import sgc

_generator = np.random.default_rng(0)
X = _generator.normal(size=(240, 4)).astype(np.float32)
AMOUNTS = (X @ [2, -1, 0.5, 0]).astype(np.float32)
CLASSES = (X[:, 0] + X[:, 1] > 0).astype(np.int64)


def train(**changes):
    settings = {"fleet": "local", "workers": 1, "scheme": "solo", "steps": 40, "batch_size": 32, "lr": 0.03}
    settings |= {"quiet": True} | changes
    is_sweep = "search" in settings or any(isinstance(value, list) for value in settings.values())
    return sgc.train(**({} if is_sweep else {"models": 1}) | settings)


def held_out(targets, inputs=X):
    """Settings that validate on the last 80 rows."""
    return {"data": (inputs[:160], targets[:160]), "validation": (inputs[160:], targets[160:])}


def regressor():
    return nn.Sequential(nn.Linear(4, 8), nn.Tanh(), nn.Linear(8, 1))


def notes_of(run):
    return " ".join(run.notes)
