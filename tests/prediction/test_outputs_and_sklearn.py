"""`--include`, Parquet output, the average precision, and a loaded model inside scikit-learn."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from sklearn import base, inspection, metrics

import sgc
from sgc.cli.main import main
from sgc_worker.train.metrics import MetricAccumulator
from tests.support.scoring import AMOUNTS, CLASSES, X, train

pytestmark = pytest.mark.usefixtures("quick_workers")

FEATURES = pd.DataFrame(X, columns=list("abcd"))


def test_included_columns_stay_as_they_were():
    run = train(data=FEATURES.assign(y=CLASSES), target="y")
    ids = ["007", "=1+1", "", "1.50"]
    new = FEATURES[:4].assign(id=ids, day=pd.date_range("2024-01-01", periods=4), big=2**62 + np.arange(4))
    new.to_csv("new.csv", index=False)
    new.to_parquet("new.parquet")
    flags = ["--include", "ID", "--include", "day", "--include", "big"]
    assert [main(["predict", run.out, "new.csv", *flags]) for _ in range(2)] == [0, 0]
    written = pd.read_csv("predictions.csv", dtype=str, keep_default_na=False)
    assert list(written) == ["id", "day", "big", "prediction", "probability_0", "probability_1"]
    assert (written.id.tolist(), written.big.tolist()) == (["007", "'=1+1", "", "1.50"], list(map(str, new.big)))

    assert main(["predict", run.out, "new.parquet", *flags, "--out", "out.parquet"]) == 0
    written = pd.read_parquet("out.parquet")
    pd.testing.assert_frame_equal(written[["id", "day", "big"]], new[["id", "day", "big"]])
    np.testing.assert_array_equal(written.prediction, sgc.load(run).predict(new), strict=True)
    np.testing.assert_array_equal(written.iloc[:, -2:], sgc.load(run).predict_proba(new))


@pytest.mark.parametrize("targets", [AMOUNTS, np.stack([AMOUNTS, -AMOUNTS], 1), (X[:, :3] > 0).astype(np.float32)])
def test_parquet_has_the_values_of_the_csv_file(targets):
    run = train(data=(X, targets), steps=2)
    np.save("new.npy", np.tile(X, (300, 1)))
    assert [main(["predict", run.out, "new.npy", "--out", out]) for out in ("out.csv", "out.parquet")] == [0, 0]
    text, typed = pd.read_csv("out.csv", keep_default_na=False), pd.read_parquet("out.parquet")
    if targets.shape[1:] == (3,):
        assert [";".join(map(str, row)) for row in typed.pop("prediction")] == text.pop("prediction").tolist()
    pd.testing.assert_frame_equal(typed, text, check_dtype=False, rtol=1e-6)


def test_a_column_that_cannot_be_included_is_named_and_nothing_is_lost(capsys):
    run = train(data=FEATURES.assign(y=AMOUNTS), target="y", steps=1)
    FEATURES.assign(id=1, prediction=2).to_csv("new.csv", index=False)
    np.save("new.npy", X)
    Path("predictions.csv").write_text("key,prediction\r\n1,2\r\n")
    for data, column, message in [
        ("new.csv", "idd", "did you mean 'id'"),
        ("new.csv", "prediction", "has the name of a column of the predictions"),
        ("new.npy", "id", "is no table"),
        ("new.csv", "id", "sgc did not write it"),
    ]:
        assert main(["predict", run.out, data, "--include", column]) == 2
        assert message in capsys.readouterr().err
    assert Path("predictions.csv").read_text().startswith("key")


@pytest.mark.parametrize("classes", [2, 4])
def test_the_average_precision_with_ties(classes):
    generator = np.random.default_rng(classes)
    scores = generator.integers(5, size=(200, classes)) / 5
    truth = generator.integers(classes, size=200)
    accumulator = MetricAccumulator("classes", precision_of=range(classes))
    accumulator.add(scores, truth)
    expected = metrics.average_precision_score(np.eye(classes)[truth], scores)
    assert accumulator.metrics()["average-precision"] == pytest.approx(expected)


def test_the_average_precision_keeps_the_class_that_was_rare_in_training(capsys):
    frame = FEATURES.assign(y=np.where(X[:, 0] + X[:, 3] ** 3 > 1.5, "fraud", "ok"))
    run = train(data=frame, target="y", metric="average-precision", steps=5, validation=0.3)
    assert run.models[0].baseline["average-precision"] == pytest.approx((frame.y == "fraud").mean(), abs=0.02)
    new = pd.concat([frame[frame.y == "fraud"], frame[frame.y == "ok"][:20]])
    new.to_csv("new.csv", index=False)
    assert main(["predict", run.out, "new.csv", "--json"]) == 0
    expected = metrics.average_precision_score(new.y == "fraud", sgc.load(run).predict_proba(new)[:, 0])
    assert json.loads(capsys.readouterr().out)["metrics"]["average-precision"] == pytest.approx(expected)
    with pytest.raises(sgc.InputError, match="predicts no classes"):
        train(data=(X, AMOUNTS), metric="average-precision")


@pytest.mark.parametrize("labels", [[0, 1], ["no", "yes"], ["Yes", "no"], [True, False], ["9x", "10x"]], ids=str)
def test_a_classifier_in_scikit_learn(labels):
    y = pd.Series(np.array(labels)[CLASSES])
    run = train(data=FEATURES.assign(y=y), target="y")
    model = sgc.load(run)
    if model.classes.tolist() != sorted(labels):
        with pytest.raises(sgc.InputError, match="sort_classes=True"):
            metrics.get_scorer("roc_auc")(model, FEATURES, y)
        model = sgc.load(run, sort_classes=True)
    assert base.is_classifier(model)
    assert model.score(FEATURES, y) == metrics.get_scorer("accuracy")(model, FEATURES, y) > 0.9
    assert metrics.get_scorer("roc_auc")(model, FEATURES, y) > 0.95
    assert metrics.get_scorer("neg_log_loss")(model, FEATURES, y) > -0.3


@pytest.mark.parametrize("y", [CLASSES, AMOUNTS], ids=["classes", "amounts"])
def test_permutation_importance_finds_the_features_that_matter(y):
    model = sgc.load(train(data=FEATURES.assign(y=y), target="y", folds=2))
    for data, scoring in [(FEATURES, None), (X.copy(), "neg_mean_absolute_error")]:
        found = inspection.permutation_importance(model, data, y, scoring=scoring, n_repeats=2, random_state=0)
        assert min(found.importances_mean[:2]) > 5 * abs(found.importances_mean[3])
    weights = np.arange(len(y))
    expected = (metrics.r2_score if y is AMOUNTS else metrics.accuracy_score)(
        y, model.predict(X), sample_weight=weights
    )
    assert model.score(X, y, weights) == pytest.approx(expected)
    with pytest.raises(sgc.InputError, match="trained already"):
        model.fit(X, y)
