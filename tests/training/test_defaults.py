"""What a run does with only its data given, and what it reports."""

import csv
import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from safetensors.torch import load_file
from sklearn import metrics
from sklearn.dummy import DummyRegressor

import sgc
from sgc.cli.main import main
from sgc.data.splits import hold_out
from sgc.models.checks import resumability
from sgc_worker import models
from tests.support import heads
from tests.support.project import TABLES, needs_tables
from tests.support.tables import PUBLIC, TOLERANCE, definition, write_fold
from tests.support.training import assert_same_weights, weights_of

pytestmark = [pytest.mark.usefixtures("quick_workers"), pytest.mark.slow]

X = np.random.default_rng(0).normal(size=(300, 6)).astype(np.float32)
Y = X[:, :3].argmax(1)
RAW = X.astype(float) * [1000, 0.01, 5, 1, 1, 1] + [5000, 3, -20, 0, 0, 0]
AMOUNTS = 50_000 + 9000 * X[:, 0].astype(float) - 4000 * X[:, 1]


def train(**settings):
    return sgc.train(**{"fleet": "local", "models": 1, "quiet": True} | settings)


def head(name):
    return f"{heads.__file__}:{name}"


def numeric_table(target, raw=RAW):
    pd.DataFrame(raw, columns=list("fedcba")).assign(id=range(300), y=target).to_csv("table.csv", index=False)
    return {"data": "table.csv", "target": "y"}


@needs_tables
@pytest.mark.filterwarnings("ignore:Cells with a category")
@pytest.mark.parametrize("name", PUBLIC)
def test_public_tables_come_near_scikit_learn_with_one_model(name):
    """`benchmarks.tables` runs the default four."""
    target, metric, reference = PUBLIC[name]
    scores = []
    for fold in range(4):
        data, test = write_fold(TABLES / f"{name}.csv", fold, ".")
        said = sgc.load(train(data=data, target=target).out).predict(test)
        scores.append(getattr(metrics, f"{metric}_score")(pd.read_csv(test)[target], said))
    assert np.mean(scores) > reference - TOLERANCE[metric]


@pytest.mark.parametrize(
    "spell", [lambda value: value > 0, "{:.1%}".format, lambda value: f"${5000 + 900 * value:,.2f}"]
)
def test_a_signal_in_any_spelling_is_learnt(spell):
    frame = pd.DataFrame({"noise": X[:, 0], "signal": map(spell, X[:, 1]), "y": np.where(X[:, 1] > 0, "up", "down")})
    frame.to_csv("table.csv", index=False)
    run = train(data="table.csv", target="y", epochs=15)
    assert run.models[0].accuracy > 0.9
    assert "'signal' alone gives away the target 'y'" in run.notes[0]


def test_by_default_a_model_stops_and_keeps_its_best_weights_and_a_resume_agrees():
    noisy = np.where(np.random.default_rng(3).random(300) < 0.3, np.random.default_rng(1).integers(0, 3, 300), Y)
    run = train(**numeric_table(noisy))
    (model,) = run.models
    assert model.stopped == "patience"
    assert model.best_step == min(model.curve, key=lambda point: point["loss"])["step"]
    rows = hold_out(300, None, 0, noisy)[1]
    chances = sgc.load(run.out).predict_proba("table.csv")[rows]
    assert model.loss == pytest.approx(metrics.log_loss(noisy[rows], chances), rel=1e-4)
    for lost in ("states", "checkpoints"):  # As if it had been killed at its first step.
        shutil.rmtree(Path(run.out, lost))
    before = weights_of(run)
    again = sgc.resume(run.out, quiet=True)
    assert (again.models[0].steps, again.models[0].best_step) == (model.steps, model.best_step)
    assert_same_weights(weights_of(again), before)


@pytest.mark.parametrize(
    ("given", "steps", "batch_size"), [({"jobs": 7}, 7, 512), ({"batch_size": 9}, 50, 9), ({"epochs": 2}, 17, 32)]
)
def test_sizes_that_are_given_stand(given, steps, batch_size):
    run = train(**numeric_table(Y), **given)
    stored = json.loads(Path(run.out, "config.json").read_text())
    assert run.jobs == steps
    assert (stored["models"][0]["batch_size"] or stored["run"]["batch_size"]) == batch_size


@pytest.mark.parametrize("scheme", ["solo", "hedged"])
@pytest.mark.parametrize("depth", [0, 2])
def test_saved_weights_take_raw_features_and_give_raw_targets(scheme, depth):
    run = train(
        **numeric_table(AMOUNTS), jobs=80, batch_size=64, lr=0.03, args={"depth": depth}, scheme=scheme, workers=2
    )
    module = models.mlp(shape=(7,), outputs=1, depth=depth)
    module.load_state_dict(load_file(run.models[0].weights))
    said = (
        module(torch.tensor(np.column_stack([RAW, np.random.default_rng(1).permutation(300)]))).detach().numpy()[:, 0]
    )
    np.testing.assert_allclose(said, sgc.load(run.out).predict("table.csv"), atol=2)
    train_rows, rows = hold_out(300, None, 0)
    guess = DummyRegressor().fit(RAW[train_rows], AMOUNTS[train_rows]).predict(RAW[rows])
    for found, answers in ((run.models[0].metrics, said[rows]), (run.models[0].baseline, guess)):
        assert (found["rmse"], found["mae"], found["r2"]) == pytest.approx(
            [
                score(AMOUNTS[rows], answers)
                for score in (metrics.root_mean_squared_error, metrics.mean_absolute_error, metrics.r2_score)
            ],
            rel=1e-2,
        )
    assert run.models[0].metrics["r2"] > 0.95
    assert run.models[0].loss == pytest.approx(run.models[0].metrics["rmse"] ** 2)
    assert 0.2 < run.models[0].train_loss / run.models[0].loss < 5


def test_a_feature_that_float32_cannot_hold_is_still_predicted_from():
    run = train(**numeric_table(AMOUNTS + 1e12, X.astype(float) + 1e9), epochs=20)
    assert metrics.r2_score(AMOUNTS + 1e12, sgc.load(run.out).predict("table.csv")) > 0.95


def test_a_cnn_on_large_floats_is_scaled_and_folded():
    images = np.random.default_rng(1).normal(500, 100, (40, 14, 14)).astype(np.float32)
    np.savez("data.npz", x=images, y=Y[:40])
    model = sgc.load(train(data="data.npz", jobs=3, batch_size=8).out)
    np.testing.assert_allclose(
        model.module(torch.tensor(images)).softmax(1).detach(), model.predict_proba(images), atol=1e-4
    )
    assert definition("data.npz", None, scale=None).data.train.inputs.std() == pytest.approx(1, abs=1e-3)


def test_an_own_model_gets_raw_numbers_unless_it_asks():
    settings = numeric_table(AMOUNTS) | {"model": head("Head"), "args": {"inputs": 7, "outputs": 1}}
    raw = definition(**settings, scale=None).data.train
    np.testing.assert_allclose(raw.inputs, np.column_stack([RAW, range(300)]), rtol=1e-6)
    np.testing.assert_allclose(raw.targets, AMOUNTS)
    run = train(**settings, scale=True, lr=0.1, epochs=10)
    assert metrics.r2_score(AMOUNTS, sgc.load(run.out).predict("table.csv")) > 0.99


@pytest.mark.parametrize(
    ("args", "loss"),
    [
        ({"outputs": 1}, None),
        ({"outputs": 1, "form": "squeezed"}, None),
        ({"outputs": 1}, "on_logit"),
        ({"outputs": 1, "form": "sigmoid"}, "on_probability"),
        ({"outputs": 2, "form": "item"}, None),
        ({"outputs": 2, "form": "attribute"}, None),
        ({"outputs": 2, "form": "pair"}, "on_first"),
    ],
)
def test_each_form_of_output_gets_its_metrics(args, loss):
    y = (X[:, 0] + np.random.default_rng(1).normal(size=300) > 0.7).astype(int)
    np.savez("data.npz", x=X, y=y)
    (model,) = train(
        data="data.npz", model=head("Head"), args=args, loss=loss and head(loss), lr=0.1, epochs=5, validation=0.3
    ).models
    weights = load_file(model.weights)
    rows = hold_out(300, 0.3, 0, y)[1]
    scores = X[rows] @ weights["weight"].numpy().T + weights["bias"].numpy()
    margin = scores[:, -1] - (scores[:, 0] if args["outputs"] == 2 else 0)
    assert model.metrics == pytest.approx(
        {
            "loss": metrics.log_loss(y[rows], 1 / (1 + np.exp(-margin))),
            "accuracy": metrics.accuracy_score(y[rows], margin > 0),
            "f1": metrics.f1_score(y[rows], margin > 0, average="macro"),
            "auc": metrics.roc_auc_score(y[rows], margin),
        },
        rel=1e-4,
    )
    assert (model.baseline["accuracy"], model.baseline["auc"]) == pytest.approx((1 - y[rows].mean(), 0.5))


@pytest.mark.parametrize(
    ("y", "loss", "metric"), [(np.rint(10 * X[:, 0]).astype(int), "absolute", "r2"), ((Y > 0) * 1, "on_logit", "auc")]
)
def test_a_built_in_model_takes_the_width_that_an_own_loss_needs(y, loss, metric):
    np.savez("data.npz", x=X, y=y)
    assert train(data="data.npz", loss=head(loss), lr=0.03, epochs=10).models[0].metrics[metric] > 0.9


@pytest.mark.parametrize("scheme", ["solo", "gc"])
def test_multi_label_training_matches_plain_pytorch(scheme):
    y = X[:, :3] > 0.5
    np.savez("data.npz", x=X, y=y)
    settings = {
        "data": "data.npz",
        "model": head("Head"),
        "optimizer": "sgd",
        "validation": 0,
        "batch_size": 300,
        "jobs": 1,
    }
    settings |= {"scheme": scheme, "workers": 4, "loss_args": {"pos_weight": [1, 2, 3]}}
    module = sgc.load(train(**settings, lr=0).out).module
    torch.nn.BCEWithLogitsLoss(pos_weight=torch.tensor([1, 2, 3]))(
        module(torch.tensor(X)), torch.tensor(y).float()
    ).backward()
    assert_same_weights(
        weights_of(train(**settings, lr=1)), [{name: each - each.grad for name, each in module.named_parameters()}]
    )


@pytest.mark.parametrize(
    ("target", "guess"),
    [
        (np.random.default_rng(2).integers(0, 2, 300), "the most common class"),
        (np.random.default_rng(1).normal(size=300), "the mean"),
    ],
)
def test_a_model_that_learns_nothing_is_called_that(target, guess, capsys):
    numeric_table(target)
    assert main(["train", "--fleet", "local", "--data", "table.csv", "--target", "y", "--models", "1"]) == 0
    printed = capsys.readouterr().out
    assert f"always {guess}" in printed
    assert f"Model 0 does no better than always guessing {guess}" in printed
    assert train(**numeric_table(Y), epochs=10).notes == ()


def test_any_metric_ranks_and_one_of_another_task_is_refused():
    run = train(**numeric_table(AMOUNTS), lr=[1e-5, 0.03, 1e-3], models=3, epochs=3, metric="mae")
    assert main(["predict", run.out, "table.csv"]) == 0
    said = [float(row["prediction"]) for row in csv.DictReader(Path("predictions.csv").read_text().splitlines())]
    np.testing.assert_allclose(
        said, sgc.load(run.out, int(np.argmin([each.metrics["mae"] for each in run.models]))).predict("table.csv")
    )
    with pytest.raises(sgc.InputError, match="predicts no classes; use metric loss or rmse"):
        train(**numeric_table(AMOUNTS), metric="f1")


def test_a_split_scheme_gets_fewer_steps_also_where_it_stands_in_for_solo(monkeypatch):
    def refuse(*_):
        raise sgc.InputError("it cannot travel")

    monkeypatch.setattr(resumability, "check_resumable", refuse)
    run = train(**numeric_table(Y), workers=2)
    assert run.scheme.partition(":")[0] == "hedged"
    assert run.jobs == sgc.simulate(**numeric_table(Y), workers=2, models=1).jobs
    assert run.jobs <= 200
