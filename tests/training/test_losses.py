"""The user's loss and metric get the shapes, scaling and task that the built-in ones get."""

import inspect

import numpy as np
import pandas as pd
import pytest
import torch
from sklearn import metrics
from torch import nn
from torch.nn import functional

import sgc
from tests.support.scoring import AMOUNTS, CLASSES, X, held_out, notes_of, regressor, train
from tests.support.training import SAMPLES, assert_same_weights, by_hand, weights_of

pytestmark = pytest.mark.usefixtures("quick_workers")

INPUTS = X[:SAMPLES]
THREE = INPUTS[:, :3].argmax(1)
PRICES = 200_000 + 30_000 * AMOUNTS
TARGETS = {
    "amounts": AMOUNTS[:SAMPLES],
    "counts": np.abs(3 * AMOUNTS[:SAMPLES]).astype(np.int64),
    "flags": CLASSES[:SAMPLES],
    "signs": 2 * CLASSES[:SAMPLES] - 1,
    "classes": THREE,
    "labels": (INPUTS[:, :3] > 0).astype(np.int64),
    "shares": torch.from_numpy(INPUTS[:, :3]).softmax(1).numpy(),
    "lists": np.stack([THREE, -np.ones_like(THREE), np.zeros_like(THREE)], 1),
}
TORCH_LOSSES = {
    "L1Loss": ("amounts", 1, nn.Identity),
    "MSELoss": ("amounts", 1, nn.Identity),
    "SmoothL1Loss": ("amounts", 1, nn.Identity),
    "HuberLoss": ("counts", 1, nn.Identity),
    "PoissonNLLLoss": ("counts", 1, nn.Identity),
    "BCELoss": ("flags", 1, nn.Sigmoid),
    "BCEWithLogitsLoss": ("flags", 1, nn.Identity),
    "SoftMarginLoss": ("signs", 1, nn.Identity),
    "HingeEmbeddingLoss": ("signs", 1, nn.Identity),
    "CrossEntropyLoss": ("classes", 3, nn.Identity),
    "NLLLoss": ("classes", 3, lambda: nn.LogSoftmax(1)),
    "NLLLoss2d": ("classes", 3, lambda: nn.LogSoftmax(1)),
    "MultiMarginLoss": ("classes", 3, nn.Identity),
    "KLDivLoss": ("shares", 3, lambda: nn.LogSoftmax(1)),
    "MultiLabelSoftMarginLoss": ("labels", 3, nn.Identity),
    "MultiLabelMarginLoss": ("lists", 3, nn.Identity),
}
"""Each loss has its targets, the model's width, and its last layer."""
WITH_OWN_WEIGHTS = {"LinearCrossEntropyLoss": (3, 3), "AdaptiveLogSoftmaxWithLoss": (3, 3, [1], 1.0)}
OTHERS = [name for name in dir(nn) if "Loss" in name and name not in TORCH_LOSSES]


def exact(make_model, loss, targets, **changes):
    given = {"optimizer": "sgd", "lr": 0.3, "steps": 5, "batch_size": 25, "validation": 0}
    return weights_of(train(model=make_model, loss=loss, data=(INPUTS, targets), **given | changes))[0]


def plain(make_model, loss, targets):
    return by_hand(make_model, 0, 5, loss, data=(torch.from_numpy(INPUTS), torch.from_numpy(targets)))


@pytest.mark.filterwarnings("ignore::FutureWarning", "ignore:reduction")
@pytest.mark.parametrize("name", TORCH_LOSSES)
@pytest.mark.parametrize("form", ["vector", "column", "by name, in chunks"])
def test_each_loss_of_torch_trains_as_a_plain_loop_with_matching_shapes(name, form):
    kind, width, last = TORCH_LOSSES[name]
    given = matching = TARGETS[kind]
    if width == 1:
        matching = given.astype(np.float32)[:, None]
    elif kind == "labels":
        matching = given.astype(np.float32)
    if form == "column" and given.ndim == 1:
        given = given[:, None]

    def make_model():
        return nn.Sequential(nn.Linear(4, width), last())

    loss = getattr(nn, name)()
    if form == "by name, in chunks":
        found = exact(make_model, f"torch.nn:{name}", given, scheme="gc:s=1", workers=4)
    else:
        found = exact(make_model, loss, given)
    assert_same_weights(found, plain(make_model, loss, matching))


@pytest.mark.parametrize("name", OTHERS)
def test_every_other_loss_of_torch_is_refused_with_the_reason(name):
    loss = getattr(nn, name)(*WITH_OWN_WEIGHTS.get(name, ()))
    needs_more = len(inspect.signature(loss.forward).parameters) > 2
    assert needs_more or name in WITH_OWN_WEIGHTS
    with pytest.raises(sgc.InputError, match=r"missing \d required" if needs_more else "weights"):
        exact(lambda: nn.Linear(4, 3), loss, THREE)


def alike(output, target):
    assert output.shape == target.shape
    return (output - target).abs().mean()


@pytest.mark.parametrize(
    "loss",
    [
        alike,
        lambda output, target: (output - target).abs(),
        lambda output, target: (output.squeeze(1) - target).abs().mean(),
        lambda output, target: (output - target.unsqueeze(1)).abs().mean(),
        lambda output, target: ((output.view(-1) - target).abs().mean() + (output - target).abs().mean()) / 2,
        lambda y_true, y_pred: (y_true.detach() - y_pred).abs().mean(),
    ],
    ids=["asserts", "broadcasts", "squeezes", "unsqueezes", "does both", "takes the truth first"],
)
def test_a_loss_meets_each_target_once_however_it_handles_shapes(loss):
    targets = TARGETS["amounts"]
    assert_same_weights(exact(regressor, loss, targets), plain(regressor, nn.L1Loss(), targets[:, None]))


def test_a_loss_over_pairs_keeps_its_shapes():
    def pairwise(output, target):
        return functional.softplus(-(output - output.T) * (target[:, None] - target).sign()).mean()

    targets = TARGETS["amounts"]
    assert_same_weights(exact(regressor, pairwise, targets), plain(regressor, pairwise, targets))


def test_a_broadcast_that_no_shape_mends_is_named():
    run = train(data=(X, AMOUNTS), model=lambda: nn.Linear(4, 2), loss=lambda out, y: (out[:, :1] - y).abs())
    assert "compares each output with the targets of all samples" in notes_of(run)


def test_a_connection_matches_the_shapes_too():
    model = regressor()
    with sgc.connect(model, nn.L1Loss(), (X, AMOUNTS), scheme="uncoded", workers=2, fleet="local", quiet=True) as fleet:
        found = fleet.backward(torch.arange(20))
    expected = (model(torch.from_numpy(X[:20]))[:, 0] - torch.from_numpy(AMOUNTS[:20])).abs().mean()
    assert found == pytest.approx(expected.item(), rel=1e-5)


@pytest.mark.parametrize(
    ("built_in", "own"),
    [("mse", lambda output, target: ((output - target) ** 2).mean()), ("mae", nn.L1Loss()), ("huber", nn.HuberLoss())],
)
@pytest.mark.parametrize("model", ["mlp", "own"])
def test_a_regression_loss_of_the_users_gets_the_built_in_ones_task_and_scaling(built_in, own, model):
    table = pd.DataFrame(X).add_prefix("x").assign(price=PRICES.astype(int))
    given = {"data": table, "target": "price"} | ({"model": regressor, "scale": True} if model == "own" else {})
    expected, found = (train(loss=loss, **given) for loss in (built_in, own))
    assert found.models[0].metrics == pytest.approx(expected.models[0].metrics, rel=1e-3)
    assert found.models[0].train_loss == pytest.approx(expected.models[0].train_loss, rel=1e-3)
    assert found.models[0].metrics["r2"] > 0.9


@pytest.mark.parametrize(
    ("loss", "arguments", "reference"),
    [
        ("mae", {}, metrics.mean_absolute_error),
        ("quantile", {"quantile": 0.8}, lambda *pair: metrics.mean_pinball_loss(*pair, alpha=0.8)),
        ("huber", {"delta": 0.5}, lambda *pair: functional.huber_loss(*map(torch.tensor, pair), delta=0.5).item()),
    ],
)
@pytest.mark.parametrize("stack_models", [1, 4])
def test_the_validation_loss_is_in_the_targets_own_units(loss, arguments, reference, stack_models):
    run = train(**held_out(PRICES), loss=loss, loss_args=arguments, models=4, stack_models=stack_models)
    predicted = sgc.load(run, 2).predict(X[160:])
    assert run.models[2].loss == pytest.approx(reference(PRICES[160:].astype(float), predicted), rel=1e-3)


def test_the_quantile_loss_leaves_its_share_of_the_targets_below():
    noise = np.random.default_rng(1).normal(size=2000)
    inputs = np.resize(X, (2000, 4))
    run = train(data=(inputs, inputs[:, 0] + noise), loss="quantile", loss_args={"quantile": 0.9}, steps=300, lr=0.005)
    assert (inputs[:, 0] + noise < sgc.load(run).predict(inputs)).mean() == pytest.approx(0.9, abs=0.04)
    with pytest.raises(sgc.InputError, match="above 0 and below 1"):
        train(data=(X, AMOUNTS), loss="quantile", loss_args={"quantile": 90})


@pytest.mark.parametrize(
    "loss",
    [
        lambda output, target: ((output - target) / target).abs().mean(),
        lambda output, target: ((output - target).abs() * (target != 0)).mean(),
        lambda output, target: ((output - target).abs() - 1000).relu().mean(),
    ],
    ids=["relative", "masks zeros", "has a wide margin"],
)
def test_a_loss_that_needs_the_real_values_gets_them_and_the_run_says_so(loss):
    run = train(data=(X, PRICES), model=regressor, loss=loss, scale=True, steps=1, lr=0.0)
    assert "not scaled" in notes_of(run)
    assert abs(sgc.load(run).predict(X)).max() < 100


@pytest.mark.parametrize("targets", [CLASSES, np.arange(240) % 7], ids=["two values", "seven values"])
def test_few_whole_numbers_under_a_regression_loss_are_amounts(targets):
    found, expected = (train(data=(X, targets), loss=loss).models[0].metrics for loss in (nn.L1Loss(), "mae"))
    assert found == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize("split", [{"validation": 0.5}, {"folds": 2, "scheme": "m-sgc", "workers": 4, "eval_every": 2}])
def test_a_metric_gets_the_targets_exactly_as_given(split):
    sales = np.where(X[:, 3] > 0, 0, 137.3 + 41.7 * np.abs(AMOUNTS)).astype(np.float32)

    def known(outputs, targets):
        return torch.isin(targets, torch.from_numpy(sales)).float().mean()

    run = train(data=(X, sales), metric=known, direction="maximize", steps=4, **split)
    assert {model.metrics["known"] for model in run.models} == {1.0}


def test_a_metric_of_scikit_learn_gets_the_truth_first():
    run = train(**held_out(PRICES), metric=metrics.r2_score, direction="maximize", steps=5)
    assert run.models[0].metrics["r2_score"] == pytest.approx(run.models[0].metrics["r2"], abs=1e-4)


@pytest.mark.parametrize("axis", [None, 1])
def test_a_metric_that_broadcasts_is_named(axis):
    def error(outputs, targets):
        return (outputs - (targets.unsqueeze(axis) if axis else targets)).abs().mean()

    run = train(data=(X, AMOUNTS), model=regressor, metric=error, direction="minimize", steps=1)
    assert ("compares each output with the targets of all samples" in notes_of(run)) == bool(axis)
