"""This benchmark compares TPE in waves with two other searches.

Random search gets twice the trials, and Optuna runs one trial at a time.
Each figure is the lowest validation loss that a search found. Optuna's trials train with the same code and rows.
"""

import math
import sys
from concurrent.futures import ProcessPoolExecutor
from statistics import fmean, stdev

import optuna
import torch

from benchmarks.common import train
from sgc.config.run_config import ModelEntry, with_values
from sgc.fleets.local.processes import cores
from sgc.models.checks.memory import MemoryCheck
from sgc.models.resolver import DataHistory, Resolver
from sgc.scheduling.unit import UnitPlan
from sgc.sweeps.expansion import load_config
from sgc.sweeps.waves import later_models
from sgc.usercode.bundle import CodeBundle
from tests.support.project import TABLES

TRIALS = 64
SEEDS = range(5)
LOCAL = {"fleet": "local", "scheme": "solo"}
SEARCHES = {
    "digits": (
        {"data": "digits", "model": "mlp", "optimizer": "adamw", "steps": 120},
        {
            "lr": {"low": 1e-5, "high": 0.3, "log": True},
            "weight_decay": {"low": 1e-4, "high": 10.0, "log": True},
            "momentum": {"low": 0.0, "high": 0.99},
            "batch_size": {"low": 8, "high": 128, "log": True},
            "args.hidden": {"low": 8, "high": 128, "log": True},
            "args.depth": {"low": 1, "high": 4},
        },
    ),
    "phoneme": (
        {"data": str(TABLES / "phoneme.csv"), "target": "oral", "model": "tabular", "steps": 150, "batch_size": 128},
        {
            "lr": {"low": 1e-4, "high": 0.3, "log": True},
            "weight_decay": {"low": 1e-3, "high": 10.0, "log": True},
            "args.hidden": {"low": 16, "high": 128, "log": True},
            "args.depth": {"low": 1, "high": 4},
            "args.embedding": {"low": 1, "high": 16},
            "args.dropout": {"low": 0.0, "high": 0.5},
        },
    ),
}


def by_sgc(name, sampler, trials, seed):
    fixed, space = SEARCHES[name]
    run = train(**fixed, search=space, sampler=sampler, trials=trials, seed=seed, metric="loss", **LOCAL)
    return run.trials[0].metrics["loss"]


def one_at_a_time(name, seed):
    fixed, space = SEARCHES[name]
    config = load_config(None, {**fixed, "search": space, "trials": TRIALS, "seed": seed})
    resolver = Resolver(CodeBundle({}), config.run, DataHistory(), MemoryCheck())

    def objective(trial):
        point = {
            key: (trial.suggest_int if isinstance(limits["low"], int) else trial.suggest_float)(key, **limits)
            for key, limits in space.items()
        }
        (settings,) = load_config(None, with_values(fixed, point) | {"models": 1}).models
        definition = resolver.resolve(ModelEntry(trial.number, config.places[trial.number], settings), "").definition
        trainer = definition.trainer(UnitPlan(steps=settings.steps, batch_size=settings.batch_size))
        while trainer.progress.steps < settings.steps and not trainer.progress.stopped:
            trainer.step()
        return math.inf if trainer.progress.stopped else trainer.score(trainer.state()).metrics["loss"]

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    study = optuna.create_study(sampler=optuna.samplers.TPESampler(seed=seed))
    study.optimize(objective, n_trials=TRIALS)
    return study.best_value


def compare(name):
    with ProcessPoolExecutor(cores(), initializer=torch.set_num_threads, initargs=(1,)) as pool:
        sequential = list(pool.map(one_at_a_time, [name] * len(SEEDS), SEEDS))
    waves = [by_sgc(name, "tpe", TRIALS, seed) for seed in SEEDS]
    at_random = [by_sgc(name, "random", 2 * TRIALS, seed) for seed in SEEDS]
    fixed, space = SEARCHES[name]
    config = load_config(None, {**fixed, "search": space, "trials": TRIALS, "sampler": "tpe"})
    print(f"{name}: {len(space)} settings, waves of {[len(config.models), *later_models(config.run, config.sweep)]}")
    print(f"  TPE in waves, {TRIALS} trials       {fmean(waves):.4f}  ({' '.join(f'{each:.4f}' for each in waves)})")
    for title, losses in ((f"random, {2 * TRIALS} trials", at_random), (f"Optuna alone, {TRIALS} trials", sequential)):
        gaps = [ours - theirs for ours, theirs in zip(waves, losses, strict=True)]
        error = stdev(gaps) / math.sqrt(len(gaps))
        is_met = fmean(gaps) <= (0 if losses is at_random else 2 * error)
        print(
            f"  {title:29} {fmean(losses):.4f}  ({' '.join(f'{each:.4f}' for each in losses)}); "
            f"waves differ by {fmean(gaps):+.4f} ± {error:.4f}: {'met' if is_met else 'MISSED'}"
        )


if __name__ == "__main__":
    for name in sys.argv[1:] or SEARCHES:
        if name == "digits" or TABLES.is_dir():
            compare(name)
        else:
            print(f"The public tables are not beside the project, so {name} is skipped.")
