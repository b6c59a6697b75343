"""Which task and loss the targets get, and the metrics against scikit-learn's."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn import metrics

from sgc.errors import InputError
from sgc_worker.train.metrics import MetricAccumulator
from tests.support.tables import definition, said, saved

RANDOM = np.random.default_rng(0)
X = RANDOM.normal(size=(600, 6)).astype(np.float32)
Y = X[:, :3].argmax(1)


def of_targets(y, **settings):
    np.savez("data.npz", x=X, y=y)
    return definition("data.npz", None, **settings)


@pytest.mark.parametrize(
    ("y", "labels", "codes"),
    [
        (Y, ["0", "1", "2"], Y),
        (Y.astype(float), ["0", "1", "2"], Y),
        (Y[:, None], ["0", "1", "2"], Y),
        (Y + 1, ["1", "2", "3"], Y + 1),
        (Y - 1, ["-1", "0", "1"], Y),
        (np.array([200, 404, 500])[Y], ["200", "404", "500"], Y),
        (np.where(Y == 2, -100, Y), ["0", "1"], np.where(Y == 2, -100, Y)),
        (np.eye(3, dtype=int)[Y], ["0", "1", "2"], Y),
        (np.eye(3, dtype=bool)[Y], ["0", "1", "2"], Y),
        (np.array(["elm", "fir", "oak"])[Y], ["elm", "fir", "oak"], Y),
        (Y > 0, ["False", "True"], Y > 0),
    ],
)
def test_classes(y, labels, codes):
    found = of_targets(y)
    assert found.settings.loss == "cross-entropy"
    assert found.prepared.preprocessor.target.labels == labels
    np.testing.assert_array_equal(found.data.train.targets, codes)
    assert found.architecture.args["outputs"] == max(codes) + 1


@pytest.mark.parametrize(
    ("y", "loss", "outputs"),
    [
        (np.clip(50 + 15 * X[:, 0], 18, 90).astype(int), "mse", 1),
        (np.rint(150 + 70 * X[:, 0]), "mse", 1),
        (RANDOM.poisson(np.exp(1 + X[:, 0] / 2)), "mse", 1),
        (X[:, 0].argsort().argsort() // 6, "mse", 1),
        (np.arange(600) * 1000, "mse", 1),
        (X[:, :2], "mse", 2),
        (RANDOM.integers(0, 26, 600), "cross-entropy", 26),
        (RANDOM.integers(0, 100, 600), "cross-entropy", 100),
        (RANDOM.choice(15, 600, p=RANDOM.dirichlet([3] * 15)), "cross-entropy", 15),
        (np.eye(3)[Y], "cross-entropy", 3),
        (X[:, :4] > 0, "binary-cross-entropy", 4),
        ((X[:, :4] > 0).astype(float), "binary-cross-entropy", 4),
    ],
)
def test_the_loss_and_the_width(y, loss, outputs):
    found = of_targets(y)
    assert (found.settings.loss, found.architecture.args["outputs"]) == (loss, outputs)


def test_the_opening_line_says_how_to_choose_the_other_task_and_that_works():
    line = of_targets(Y.astype(float)).prepared.notes[0]
    for part in ("data.npz: 600 samples", "3 classes", "Loss: cross-entropy", "for a regression, pass --loss mse"):
        assert part in line
    other = of_targets(Y.astype(float), loss="mse")
    assert other.architecture.args["outputs"] == 1
    assert other.prepared.preprocessor.target.kind == "amounts"
    assert "for classes, pass --loss cross-entropy" in said(other)
    assert of_targets(Y > 0, loss="binary-cross-entropy").architecture.args["outputs"] == 1


@pytest.mark.parametrize(
    ("rows", "kind", "loss"),
    [
        ("1,0\n{},0,1", "classes", "cross-entropy"),
        ("yes,yes\n{},no,yes", "labels", "binary-cross-entropy"),
        ("1.5,7\n{},0,9", "amounts", "mse"),
    ],
)
def test_several_target_columns(rows, kind, loss):
    found = definition(saved("size,a,b\n5," + rows.format(6)), "a, b")
    target = found.prepared.preprocessor.target
    assert target.kind == kind
    assert target.columns == ["a", "b"]
    assert found.settings.loss == loss
    assert found.data.train.inputs.shape == (2, 1)


@pytest.mark.parametrize(
    ("y", "loss", "message"),
    [
        (0 * Y, None, "only one class, '0'"),
        (np.eye(3, dtype=int)[0 * Y + 1], None, "only one class, '1'"),
        (X[:, 0], "cross-entropy", "targets have fractions; use --loss mse"),
        (X[:, :4] > 0, "cross-entropy", "use --loss binary-cross-entropy"),
        (Y, "binary-cross-entropy", "needs two classes.*use --loss cross-entropy"),
    ],
)
def test_what_makes_no_task_is_refused(y, loss, message):
    with pytest.raises(InputError, match=message):
        of_targets(y, loss=loss)


def accumulated(kind, answers, truth, size):
    accumulator = MetricAccumulator(kind)
    for start in range(0, len(truth), size):
        accumulator.add(answers[start : start + size], truth[start : start + size])
    return accumulator.metrics()


@settings(max_examples=25)
@given(st.integers(0, 10**6), st.integers(2, 5), st.integers(1, 70))
def test_metrics_in_any_pieces_are_scikit_learns(seed, width, size):
    generator = np.random.default_rng(seed)
    scores = generator.integers(1, 5, (60, width)).astype(float)  # Few values, so that many tie.
    chances = scores / scores.sum(1, keepdims=True)
    classes = generator.permutation(np.arange(60) % width)
    assert accumulated("classes", chances, classes, size) == pytest.approx(
        {
            "accuracy": metrics.accuracy_score(classes, chances.argmax(1)),
            "f1": metrics.f1_score(classes, chances.argmax(1), average="macro"),
            "auc": metrics.roc_auc_score(np.eye(width)[classes], chances),
        }
    )
    labels = generator.random((60, width)) < 0.5
    assert accumulated("labels", scores / 5, labels, size) == pytest.approx(
        {
            "accuracy": 1 - metrics.hamming_loss(labels, scores > 2.5),
            "f1": metrics.f1_score(labels, scores > 2.5, average="macro"),
            "auc": metrics.roc_auc_score(labels, scores),
        }
    )
    amounts = 1e9 + scores + generator.normal(size=scores.shape)
    assert accumulated("amounts", 1e9 + scores, amounts, size) == pytest.approx(
        {
            "rmse": metrics.mean_squared_error(amounts, 1e9 + scores) ** 0.5,
            "mae": metrics.mean_absolute_error(amounts, 1e9 + scores),
            "r2": metrics.r2_score(amounts, 1e9 + scores),
        },
        abs=1e-6,
    )
