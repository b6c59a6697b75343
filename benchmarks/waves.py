"""This benchmark compares `sgc.optimize` in waves of 8 with Optuna one trial at a time, and with random search.

Each figure is the best value that a study found, and less is better.
"""

import math
import tempfile
from pathlib import Path
from statistics import fmean, stdev

import optuna
import torch

import sgc
from tests.support import objectives

TRIALS = 96
SEEDS = range(5)


def rosenbrock(trial):
    point = [trial.suggest_float(f"x{axis}", -2, 2) for axis in range(4)]
    return math.log10(sum(100 * (point[i + 1] - point[i] ** 2) ** 2 + (1 - point[i]) ** 2 for i in range(3)))


def in_waves(objective, seed):
    study = optuna.create_study(sampler=optuna.samplers.TPESampler(seed=seed))
    with tempfile.TemporaryDirectory() as folder:
        sgc.optimize(study, objective, TRIALS, wave=8, fleet="local", out=Path(folder, "run"), quiet=True)
    return study.best_value


def one_at_a_time(objective, sampler):
    study = optuna.create_study(sampler=sampler)
    study.optimize(objective, TRIALS)
    return study.best_value


def compare(objective):
    waves = [in_waves(objective, seed) for seed in SEEDS]
    serial = [one_at_a_time(objective, optuna.samplers.TPESampler(seed=seed)) for seed in SEEDS]
    at_random = [one_at_a_time(objective, optuna.samplers.RandomSampler(seed)) for seed in SEEDS]
    print(f"{objective.__name__}, {TRIALS} trials")
    for title, values in (("TPE in waves of 8", waves), ("TPE one at a time", serial), ("random search", at_random)):
        print(f"  {title:18} {fmean(values):.4f}  ({' '.join(f'{each:.4f}' for each in values)})")
    gap = fmean(waves) - fmean(serial)
    error = math.hypot(stdev(waves), stdev(serial)) / math.sqrt(len(SEEDS))
    print(f"  Waves differ by {gap:+.4f} ± {error:.4f}: {'met' if gap <= 2 * error else 'MISSED'}")


if __name__ == "__main__":
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    torch.set_num_threads(1)
    for objective in (rosenbrock, objectives.pytorch):
        compare(objective)
