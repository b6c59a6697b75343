"""The blend, against a short implementation that knows only the table of out-of-fold predictions."""

import json
from collections import Counter
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from sklearn import metrics

import sgc
from sgc.cli.main import main
from sgc.training import out_of_fold, trial_blend
from tests.support.endpoint import fail_half, shorten_timeouts

pytestmark = pytest.mark.usefixtures("quick_workers")

GRID = {"lr": [0.003, 0.03, 0.2], "args": {"hidden": [3, 12]}, "folds": 3, "steps": 30, "batch_size": 16}
LOCAL = {"fleet": "local", "quiet": True, "target": "y"}


def table(kind, rows=150, seed=0):
    generator = np.random.default_rng(seed)
    frame = pd.DataFrame(generator.normal(size=(rows, 3)), columns=list("abc"))
    signal = frame.a * frame.b + frame.c + 0.5 * generator.normal(size=rows)
    classes = {"two": np.where(signal > 0.9, "fraud", "ok"), "three": np.digitize(signal, [-0.6, 0.6])}
    frame["y"] = classes.get(kind, 1000 + 50 * signal)
    frame.to_csv(f"{kind}-{seed}.csv", index=False)
    return frame, f"{kind}-{seed}.csv"


def read_trials(run):
    """Return each trial's predictions as a matrix, and each row's fold."""
    frame = pd.read_csv(Path(run.out, "trials-out-of-fold.csv"))
    columns = [name for name in frame if name.startswith("probability_")] or ["prediction"]
    return {trial: rows[columns].to_numpy() for trial, rows in frame.groupby("trial")}, frame[frame.trial == 0].fold


def greedy(trials, badness):
    chosen = []
    for _ in range(20):
        chosen.append(min(trials, key=lambda new: badness(np.mean([trials[each] for each in [*chosen, new]], 0))))
    prefixes = [chosen[:count] for count in range(1, 21)]
    best = min(prefixes, key=lambda prefix: badness(np.mean([trials[each] for each in prefix], 0)))
    return {trial: count / len(best) for trial, count in Counter(best).items()}


def log_loss(y, p):
    return -np.log(p[np.arange(len(y)), np.unique(y, return_inverse=True)[1]]).mean()


def squared(y, p):
    return np.mean((y - p[:, 0]) ** 2)


def median_gap(outputs, targets):
    return (outputs - targets).abs().quantile(0.5)


CASES = {
    "loss": ("three", {"metric": "loss", "patience": 2, "eval_every": 4}, log_loss, log_loss, 1),
    "accuracy": ("three", {}, lambda y, p: np.mean(p.argmax(1) == y), log_loss, -1),
    "auc": ("two", {"metric": "auc"}, lambda y, p: metrics.roc_auc_score(y == "ok", p[:, 1]), log_loss, -1),
    "average-precision": (
        "two",
        {"metric": "average-precision", "loss": "binary-cross-entropy"},
        lambda y, p: metrics.average_precision_score(y == "fraud", p[:, 0]),
        log_loss,
        -1,
    ),
    "r2": ("amounts", {"metric": "r2", "scheme": "gc:s=1", "workers": 3}, metrics.r2_score, squared, -1),
    "median_gap": (
        "amounts",
        {"metric": median_gap, "direction": "minimize"},
        lambda y, p: np.median(abs(y - p[:, 0])),
        squared,
        1,
    ),
}


@pytest.mark.parametrize(
    "metric", [pytest.param(name, marks=[pytest.mark.slow] * (name in ("auc", "r2"))) for name in CASES]
)
def test_the_weights_the_score_and_the_predictions(metric):
    kind, settings, score, loss, sign = CASES[metric]
    frame, path = table(kind)
    run = sgc.train(data=path, **GRID | LOCAL | settings)
    trials, folds = read_trials(run)
    y = frame.y.to_numpy()

    def weights_on(rows):
        def badness(p):
            return float(f"{sign * score(y[rows], p):.9g}"), float(f"{loss(y[rows], p):.9g}")

        return greedy({trial: each[rows] for trial, each in trials.items()}, badness)

    weights = weights_on(folds >= 0)
    assert dict(zip(run.blend.trials, run.blend.weights, strict=True)) == pytest.approx(weights)
    held_out = [
        score(
            y[folds == fold],
            sum(weight * trials[trial] for trial, weight in weights_on(folds != fold).items())[folds == fold],
        )
        for fold in range(3)
    ]
    assert run.blend.metrics[metric] == pytest.approx(np.mean(held_out), rel=1e-4)
    assert run.blend.errors[metric] == pytest.approx(np.std(held_out, ddof=1) / 3**0.5, rel=1e-3)
    for trial in run.trials:
        by_fold = [score(y[folds == fold], trials[trial.number][folds == fold]) for fold in range(3)]
        assert trial.metrics[metric] == pytest.approx(np.mean(by_fold), rel=1e-3)  # The table has 7 digits.

    new, _ = table(kind, 20, seed=1)
    method = "predict" if kind == "amounts" else "predict_proba"
    members = {trial.number: trial.models for trial in run.trials}
    each = {
        trial: np.mean([getattr(sgc.load(run, model), method)(new) for model in members[trial]], 0) for trial in weights
    }
    np.testing.assert_allclose(getattr(sgc.load(run, "blend"), method)(new), sum(weights[t] * each[t] for t in weights))


@pytest.fixture
def plain():
    return sgc.train(data=table("amounts")[1], **GRID | LOCAL, out="plain", workers=1, patience=2, eval_every=4)


def test_faults_a_resume_and_the_workers_change_nothing(plain, endpoint, monkeypatch):
    shorten_timeouts(monkeypatch)
    faults = fail_half(endpoint)
    settings = GRID | LOCAL | endpoint.settings | {"patience": 2, "eval_every": 4, "scheme": "solo:steps=16"}
    sgc.train(data=table("amounts")[1], **settings | {"steps": 12}, out="run", workers=16, call_timeout=3)
    run = sgc.resume("run", steps=30, quiet=True)
    assert len(faults) > 10
    assert run.blend == plain.blend
    assert Path("run/trials-out-of-fold.csv").read_text() == Path("plain/trials-out-of-fold.csv").read_text()


def test_workers_return_the_predictions_that_the_master_would_compute(plain, monkeypatch):
    before = Path("plain/trials-out-of-fold.csv").read_text()
    assert {model.best_step < model.steps for model in plain.models} == {True, False}
    with monkeypatch.context() as patch:
        patch.setattr(out_of_fold, "validator_from_file", None)
        assert sgc.resume(plain, quiet=True).blend == plain.blend
    collect = out_of_fold.OutOfFold
    monkeypatch.setattr(
        trial_blend, "OutOfFold", lambda units, folder, returned: collect(units, folder, out_of_fold.Returned())
    )
    assert sgc.resume(plain, quiet=True).blend == plain.blend
    assert Path("plain/trials-out-of-fold.csv").read_text() == before

    monkeypatch.setattr(trial_blend, "MOST_VALUES", 150 * 2)
    run = sgc.resume(plain, quiet=True)
    assert "Only the best 2 trials" in " ".join(run.notes)
    assert set(pd.read_csv("plain/trials-out-of-fold.csv").trial) == {trial.number for trial in run.trials[:2]}


def test_choosing_exporting_and_showing(plain, capsys):
    new, path = table("amounts", 20, seed=1)
    first, second = (sgc.load(plain, f"trial:{trial.number}").predict(new) for trial in plain.trials[:2])
    np.testing.assert_array_equal(sgc.load(plain).predict(new), first)
    np.testing.assert_allclose(sgc.load(plain, "top:2").predict(new), (first + second) / 2)
    for wanted, message in [
        ("top:7", "from 1 to 6"),
        ("top:0", "from 1 to 6"),
        ("trial:6", "from 0 to 5"),
        ("blnd", "'blend'"),
    ]:
        with pytest.raises(sgc.InputError, match=message):
            sgc.load(plain, wanted)

    assert len(set(plain.blend.weights)) > 1
    assert main(["export", "plain", "--model", "blend", "--out", "blend.pt2"]) == 0
    blend = sgc.load(plain, "blend")
    exported = torch.export.load("blend.pt2").module()(torch.from_numpy(blend.transform(new)))
    np.testing.assert_allclose(exported, blend.predict(new), rtol=1e-5)

    capsys.readouterr()
    assert main(["show", "plain"]) == 0
    assert f"{plain.blend.trials[0]} ({plain.blend.weights[0]:.0%})" in capsys.readouterr().out
    assert main(["predict", "plain", path, "--model", "blend", "--json"]) == 0
    assert len(json.loads(capsys.readouterr().out)["models"]) == 3 * len(plain.blend.trials)


def test_a_run_without_folds_says_what_a_blend_needs():
    run = sgc.train(data=table("two")[1], **LOCAL, lr=[0.01, 0.1], steps=2)
    assert run.blend is None
    assert len(sgc.load(run, "top:2").module) == 2
    with pytest.raises(sgc.InputError, match="several trials and folds"):
        sgc.load(run, "blend")


def test_a_diverged_trial_is_left_out_and_time_keeps_the_last_fold():
    frame, _ = table("amounts")
    settings = {"lr": [0.01, 0.1, 1e9], "optimizer": "sgd", "folds": 2, "steps": 10, "time": "day"}
    run = sgc.train(data=frame.assign(day=range(150)), **LOCAL | settings)
    assert set(pd.read_csv(Path(run.out, "trials-out-of-fold.csv")).trial) == {0, 1}
    assert {run.models[member.index].fold for member in sgc.load(run, "top:2")._ensemble.members} == {1}


@pytest.mark.parametrize("scheme", ["solo", pytest.param("gc:s=1", marks=pytest.mark.slow)])
def test_a_step_that_was_lucky_on_a_fold_does_not_score_the_blend(scheme):
    """The patience never runs out here, so a run without it has the same last weights."""
    frame, _ = table("two", rows=90)
    frame["y"] = np.random.default_rng(1).integers(2, size=90)
    settings = GRID | LOCAL | {"data": frame, "metric": "auc", "eval_every": 3, "scheme": scheme, "workers": 3}
    stopping = sgc.train(**settings, patience=100)
    last = sgc.train(**settings)
    assert stopping.trials[0].metrics["auc"] > last.trials[0].metrics["auc"]
    assert stopping.blend.metrics == pytest.approx(last.blend.metrics, rel=1e-4)
