"""Functions that tests give as objects, and also as FILE.py:NAME."""

import json
import random
import time
from pathlib import Path

import numpy as np
import optuna

import sgc

FILE = __file__


def noisy(item):
    return item, random.random(), float(np.random.rand())  # noqa: NPY002


def noisy_curve(trial):
    x = trial.suggest_float("x", -5, 5)
    if trial.suggest_categorical("shifted", [False, True]):
        x += trial.suggest_int("shift", -2, 2)
    for step in range(5):
        loss = x * x + random.random()
        trial.report(loss, step)
        if trial.should_prune():
            raise optuna.TrialPruned
    return loss


def long_walk(steps):
    path = [0.0]
    for step in sgc.resumable(range(steps), path):
        path.append(path[-1] + random.gauss())
        sgc.log(step=step, position=path[-1])
        time.sleep(0.1)
    (sgc.output_dir() / "end.txt").write_text(repr(path[-1]))
    return path


def write_items(items):
    Path("items.jsonl").write_text("".join(json.dumps(item) + "\n" for item in items))
    return "items.jsonl"
