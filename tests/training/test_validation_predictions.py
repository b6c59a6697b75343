"""The report's confusion matrix and its predictions are those of the best model's saved weights."""

import json
from pathlib import Path

import numpy as np
import pytest
from sklearn import metrics

import sgc
from sgc.cli.main import main

pytestmark = pytest.mark.usefixtures("quick_workers")

X = np.random.default_rng(0).normal(size=(300, 4)).astype(np.float32)
NOISE = np.random.default_rng(1).normal(size=(300, 4))


def stored(y, title, **settings):
    np.savez("data.npz", x=X[:200], y=y[:200], x_val=X[200:], y_val=y[200:])
    sweep = {"lr": [0.0, 0.3], "steps": 60, "batch_size": 16}
    run = sgc.train(quiet=True, fleet="local", data="data.npz", out="run", **sweep | settings)
    assert main(["report", "run"]) == 0
    assert f"<h3>{title}</h3>" in Path("run/report.html").read_text()
    found = json.loads(Path("run/best-predictions.json").read_text())
    assert (found["model"], found["rows"]) == (1, 100)
    return run, found, sgc.load("run").predict(X[200:])


def test_classes_under_early_stopping():
    y = np.array(["$a$", "<b>", "c"])[(X + NOISE)[:, :3].argmax(1)]
    run, found, predicted = stored(y, "Confusion matrix", patience=3, eval_every=2)
    assert run.models[1].best_step < run.models[1].steps
    assert found["names"] == sorted(set(y))
    assert found["counts"] == metrics.confusion_matrix(y[200:], predicted).tolist()


def test_several_labels():
    y = (X + NOISE > 0).astype(int)
    _, found, predicted = stored(y, "Confusion matrix")
    assert found["counts"] == metrics.multilabel_confusion_matrix(y[200:], predicted).reshape(4, 4)[:, ::-1].tolist()


def test_amounts_in_their_own_units():
    y = 1000 + 50 * (X + NOISE / 9)[:, 0]
    _, found, predicted = stored(y, "Predicted against actual", lr=[0.0, 0.03])
    np.testing.assert_allclose(found["series"][0]["points"], np.stack([y[200:], predicted], 1), rtol=1e-5)
