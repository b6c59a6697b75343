"""This benchmark compares `--model tabular --folds 5` with default CatBoost, on rows that neither has seen.

Each table is tested four times, on the rows whose index is 0, 1, 2 and 3 modulo 4. Arguments pick tables by name.
The last four tables played no part in choosing the model's defaults.
"""

import math
import sys
import tempfile
from pathlib import Path
from statistics import fmean
from typing import NamedTuple

import numpy as np
import pandas as pd
from sklearn import datasets

import sgc
from benchmarks.table_peer import MOST_BEHIND, SCORES, TASKS, boost, predictions_of, train_seconds
from tests.support.project import TABLES
from tests.support.tables import write_fold


def with_copies():
    """Each of 200 rows occurs eight times. Half of its target follows from no rule, and must be recalled."""
    generator = np.random.default_rng(0)
    inputs = generator.normal(size=(200, 8))
    rows = generator.permutation(1600) % 200
    return inputs[rows], (inputs[:, 0] + generator.normal(size=200))[rows]


OTHERS = {
    "digits": (lambda: datasets.load_digits(return_X_y=True), "accuracy"),
    "iris": (lambda: datasets.load_iris(return_X_y=True), "accuracy"),
    "hastie": (lambda: datasets.make_hastie_10_2(4000, random_state=0), "auc"),
    "copies": (with_copies, "r2"),
}


class Outcome(NamedTuple):
    ours: float
    boosting: float
    our_seconds: float
    boosting_seconds: float
    reported: float
    standard_errors: float
    """The reported mean is this many standard errors from `ours`, counting the error of both."""


def bootstrap_error(score, truth, predictions):
    samples = np.random.default_rng(0).integers(len(truth), size=(200, len(truth)))
    return float(np.std([score(truth[rows], predictions[rows]) for rows in samples]))


def one_test(table, target, metric, remainder, folder):
    data, test = write_fold(table, remainder, folder)
    run = Path(folder, f"run-{remainder}")
    our_seconds = train_seconds(run, "--data", data, "--target", target, "--model", "tabular", "--folds", 5)
    predictions = predictions_of(sgc.load(run), test, metric)
    boosted, boosting_seconds = boost(data, test, target, metric)

    truth = pd.read_csv(test)[target].to_numpy()
    score = SCORES[metric]
    ours = score(truth, predictions)
    trial = sgc.read(run).trials[0]
    error = math.hypot(trial.errors[metric], bootstrap_error(score, truth, predictions))
    distance = (trial.metrics[metric] - ours) / error if error else 0.0
    return Outcome(ours, score(truth, boosted), our_seconds, boosting_seconds, trial.metrics[metric], distance)


def compare(name, target, metric):
    with tempfile.TemporaryDirectory() as folder:
        table = TABLES / f"{name}.csv"
        if name in OTHERS:
            inputs, targets = OTHERS[name][0]()
            table = Path(folder, "whole.csv")
            pd.DataFrame(inputs).add_prefix("x").assign(**{target: targets}).to_csv(table, index=False)
        outcomes = [one_test(table, target, metric, remainder, folder) for remainder in range(4)]
    mean = Outcome(*map(fmean, zip(*outcomes, strict=True)))
    verdict = "met" if mean.ours >= mean.boosting - MOST_BEHIND else "MISSED"
    gains = " ".join(f"{each.ours - each.boosting:+.3f}" for each in outcomes)
    distances = " ".join(f"{each.standard_errors:+.1f}" for each in outcomes)
    print(
        f"{name:9} {metric:8} {mean.ours:.3f} / {mean.boosting:.3f} ({gains}); "
        f"CPU {mean.our_seconds:.0f} / {mean.boosting_seconds:.1f} s; reported {mean.reported:.3f}, "
        f"off by {distances} standard errors  (at most {MOST_BEHIND} behind: {verdict})"
    )
    return outcomes


if not TABLES.is_dir():
    print("The public tables are not beside the project, so this is skipped.")
    sys.exit()
wanted = sys.argv[1:] or [*TASKS, *OTHERS]
tables = [compare(name, *TASKS[name]) for name in wanted if name in TASKS]
if tables:
    gain = fmean(each.ours - each.boosting for table in tables for each in table)
    within_two = [sum(abs(each.standard_errors) <= 2 for each in tests) for tests in zip(*tables, strict=True)]
    print(f"Mean gain {gain:+.3f}. Of {len(tables)} tables, these many are within two standard errors: {within_two}")
for name in wanted:
    if name in OTHERS:
        compare(name, "label", OTHERS[name][1])
