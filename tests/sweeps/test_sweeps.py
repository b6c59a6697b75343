"""Epochs, scores, patience and halving, against plain loops that are scored by hand."""

import copy
import math
from typing import NamedTuple

import numpy as np
import pytest
import torch
from torch.nn import functional

import sgc
from sgc.data.splits import hold_out
from tests.support import features
from tests.support.training import SAMPLES, assert_same_weights, make_data, plain_loop, small_run, weights_of

pytestmark = pytest.mark.usefixtures("quick_workers")
SCHEMES = ["solo", "solo:steps=4", "m-sgc", "hedged"]
RATES = [0.001, 0.3, 0.01, 0.1, 0.003, 0.2, 0.03, 0.05]


class Point(NamedTuple):
    step: int
    loss: float
    accuracy: float
    weights: dict


def train(**changes):
    return sgc.train(
        quiet=True, **small_run(optimizer="adam", validation=0.3, models=None, jobs=None, workers=3) | changes
    )


def history(index, steps, lr, batch_size=25):
    train_rows, held_out_rows = hold_out(SAMPLES, 0.3, 0, np.load(make_data())["y"])
    x, y = (torch.from_numpy(np.load(make_data())[name][held_out_rows]) for name in "xy")
    for step, model in enumerate(plain_loop(features.plain, make_data(), index, steps, batch_size, lr, train_rows), 1):
        with torch.no_grad():
            loss = functional.cross_entropy(model(x), y).item()
            accuracy = (model(x).argmax(1) == y).sum().item() / len(y)
        yield Point(step, loss, accuracy, dict(copy.deepcopy(model.state_dict())))


@pytest.mark.parametrize("scheme", SCHEMES)
def test_epochs_with_a_batch_size_for_each_model(scheme):
    run = train(scheme=scheme, epochs=2, batch_size=[9, 20, 63], lr=0.01, eval_every=2)
    assert ([model.steps for model in run.models], run.jobs) == ([14, 7, 2], 23)
    for index, (model, size) in enumerate(zip(run.models, [9, 20, 63], strict=True)):
        points = list(history(index, model.steps, 0.01, size))
        scored = [each for each in points if each.step % 2 == 0 or each is points[-1]]
        assert [{name: each[name] for name in ("step", "loss", "accuracy")} for each in model.curve] == [
            pytest.approx({"step": step, "loss": loss, "accuracy": right}, rel=1e-4) for step, loss, right, _ in scored
        ]
        assert (model.swept, model.held_out_rows) == ({"batch_size": size}, 27)
        assert_same_weights(weights_of(run)[index], points[-1].weights)


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("metric", ["loss", "accuracy"])
def test_patience_stops_a_model_and_keeps_its_best_weights(scheme, metric):
    run = train(scheme=scheme, lr=RATES[:4], jobs=4 * 30, eval_every=3, patience=2, metric=metric)
    for index, model in enumerate(run.models):
        best = None
        stale = 0
        for point in list(history(index, 30, RATES[index]))[2::3]:
            gains = best is None or (point.loss < best.loss if metric == "loss" else point.accuracy > best.accuracy)
            best, stale = (point, 0) if gains else (best, stale + 1)
            if stale == 2:
                break
        assert model.steps == point.step
        assert model.best_step == best.step
        assert model.stopped == ("patience" if stale == 2 else None)
        assert (model.metrics["loss"], model.metrics["accuracy"]) == pytest.approx((best.loss, best.accuracy), rel=1e-3)
        assert_same_weights(weights_of(run)[index], best.weights, 1e-3)
    assert any(model.steps < 30 for model in run.models)


@pytest.mark.parametrize("scheme", SCHEMES)
def test_halving_lets_the_best_go_on_from_each_rung(scheme):
    run = train(scheme=scheme, lr=RATES, jobs=8 * 12, halving=2, metric="loss")
    points = [list(history(index, 12, lr)) for index, lr in enumerate(RATES)]
    steps = [12] * 8
    going = list(range(8))
    for rung in (3, 6):
        going.sort(key=lambda index: points[index][rung - 1].loss)
        while len(going) > math.ceil(8 * 3 / rung / 2):
            steps[going.pop()] = rung
    assert [(model.steps, model.stopped) for model in run.models] == [
        (each, "halving" if each < 12 else None) for each in steps
    ]
    assert_same_weights(weights_of(run), [own[step - 1].weights for own, step in zip(points, steps, strict=True)], 1e-3)
    assert run.jobs == sum(steps) == sgc.simulate(scheme=scheme, models=8, jobs=96, halving=2).jobs
    longer = sgc.resume(run.out, quiet=True, jobs=8 * 20, scheme="hedged" if "solo" in scheme else "solo")
    assert [model.steps for model in longer.models] == [20 if each == 12 else each for each in steps]


@pytest.mark.parametrize("first", ["solo", "hedged"])
def test_the_best_weights_outlive_a_change_of_scheme_and_of_epochs(first):
    shared = {"lr": [0.3, 0.5], "patience": 50, "metric": "loss"}
    train(scheme=first, epochs=7, out="run", **shared)
    longer = sgc.resume("run", quiet=True, epochs=12, scheme="hedged" if first == "solo" else "solo")
    straight = train(scheme="solo", epochs=12, **shared)
    assert [model.best_step for model in longer.models] == [model.best_step for model in straight.models]
    assert min(model.best_step for model in straight.models) < 18, "some best lies in the first attempt"
    assert_same_weights(weights_of(longer), weights_of(straight), 1e-3)


def test_workers_do_the_scoring_during_a_run(monkeypatch):
    monkeypatch.setattr("sgc_worker.train.trainer.Trainer.score", lambda *_: pytest.fail("the master scored a model"))
    for scheme in ("solo", "m-sgc"):
        assert all(len(model.curve) == 3 for model in train(scheme=scheme, jobs=20, eval_every=2).models)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"patience": 2, "validation": 0}, "patience needs validation data"),
        ({"halving": 3, "models": 1, "scheme": "solo"}, "halving compares models"),
        ({"epochs": 1, "jobs": 4}, "jobs and epochs both"),
        ({"epochs": 1e8}, "the limit is 10,000,000"),
        ({"metric": "accuracy", "model": "mlp", "loss": "mse"}, "predicts no classes"),
    ],
)
def test_what_cannot_be_done_is_refused(changes, message):
    with pytest.raises(sgc.InputError, match=message):
        train(**changes)
