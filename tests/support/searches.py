"""A small search, and what must be the same in any two runs of it."""

from pathlib import Path

import numpy as np

SPACE = {"lr": {"low": 1e-4, "high": 0.3, "log": True}, "args.hidden": [4, 8, 16], "optimizer": ["adam", "sgd"]}


def wavy(rows=120):
    generator = np.random.default_rng(0)
    x = generator.normal(100, 5, (rows, 3))
    path = Path("wavy.npz").absolute()
    np.savez(path, x=x, y=np.sin(x[:, 0] / 5) + (x[:, 1] - 100) / 5 + 20)
    return str(path)


def tpe_search(**changes):
    settings = {"data": wavy(), "search": SPACE, "sampler": "tpe", "trials": 10, "folds": 2, "halving": 2, "steps": 12}
    settings |= {"refit": True, "fleet": "local", "quiet": True} | changes
    return {name: value for name, value in settings.items() if value is not None}


def outcome(run):
    """The trials in their ranking, each with its settings, its fate and its mean loss."""
    return [(trial.number, trial.settings, trial.stopped, trial.metrics.get("loss")) for trial in run.trials]


def decisions(run):
    return [entry[:3] for entry in outcome(run)]
