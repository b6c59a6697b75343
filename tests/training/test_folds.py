"""Folds against scikit-learn's pipeline and a plain loop, and what a run makes of their scores."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from safetensors.torch import load_file
from scipy import stats
from sklearn import metrics
from sklearn.compose import make_column_transformer
from sklearn.impute import SimpleImputer
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler
from torch import nn
from torch.nn import functional

import sgc
from sgc.cli.main import main
from sgc.fleets.store.shared_inputs import SharedInputs
from sgc.sweeps import ranking
from sgc_worker.train.sampler import BatchSampler
from sgc_worker.train.seeds import derive_seed
from tests.support.searches import wavy
from tests.support.tables import mixed_frame
from tests.support.training import THREE_WAYS, assert_same_weights, small_run

pytestmark = pytest.mark.usefixtures("quick_workers")
QUICK = {"fleet": "local", "steps": 15, "batch_size": 16, "workers": 6, "quiet": True}


def houses(*, with_gaps):
    generator = np.random.default_rng(0)
    frame = pd.DataFrame({"area": generator.normal(90, 30, 90), "age": generator.gamma(2, 20, 90)})
    frame["town"] = generator.choice(["a", "b", "c"], 90)
    frame["price"] = 3000 * frame.area - 500 * frame.age + 20_000 * (frame.town == "a")
    return frame.assign(age=frame.age.mask(generator.random(90) < 0.2 * with_gaps))


def network():
    return nn.Sequential(nn.Linear(5, 8), nn.Tanh(), nn.Linear(8, 1))


def plain_fold(frame, rows, index, steps=15):
    """Return a plain loop's model, and a function that predicts with it. Only seeds and batches come from sgc."""
    numbers = make_pipeline(SimpleImputer(strategy="median"), StandardScaler())
    towns = make_pipeline(OneHotEncoder(sparse_output=False), StandardScaler(with_std=False))
    pipeline = make_column_transformer((numbers, ["area", "age"]), (towns, ["town"])).fit(frame.iloc[rows])
    prices = StandardScaler().fit(frame[["price"]].iloc[rows])
    x = torch.tensor(pipeline.transform(frame)).float()
    y = torch.tensor(prices.transform(frame[["price"]])).float()
    torch.manual_seed(derive_seed(0, index))
    model = network()
    optimizer = torch.optim.SGD(model.parameters(), 0.1)
    for step in range(steps):
        batch = BatchSampler(rows, 16, 0, index)[step]
        optimizer.zero_grad()
        functional.mse_loss(model(x[batch]), y[batch]).backward()
        optimizer.step()
    return model, prices.inverse_transform(model(x).detach().double().numpy())[:, 0]


def train_houses(frame, **changes):
    settings = {"data": frame, "target": "price", "model": network, "scale": True, "optimizer": "sgd", "lr": 0.1}
    return sgc.train(**QUICK | settings | {"folds": 3} | changes)


@pytest.mark.parametrize("with_gaps", [False, True])
@pytest.mark.parametrize("scheme", THREE_WAYS)
def test_each_fold_equals_a_plain_loop_under_a_pipeline(scheme, with_gaps):
    frame = houses(with_gaps=with_gaps)
    run = train_houses(frame, scheme=scheme)
    saved = pd.read_csv(Path(run.out, "out-of-fold.csv"))
    assert (saved.row.tolist(), saved.fold.value_counts().tolist()) == (list(range(90)), [30] * 3)
    all_predictions = []
    for fold, trained in enumerate(run.models):
        model, predictions = plain_fold(frame, np.flatnonzero(saved.fold != fold), fold)
        held_out = saved.fold == fold
        assert_same_weights(load_file(trained.weights), dict(model.state_dict()))
        assert trained.metrics["r2"] == pytest.approx(
            metrics.r2_score(frame.price[held_out], predictions[held_out]), 1e-4
        )
        np.testing.assert_allclose(saved.prediction[held_out], predictions[held_out], rtol=1e-5)
        all_predictions.append(predictions)

    scores = [model.metrics["r2"] for model in run.models]
    (trial,) = run.trials
    assert (trial.metrics["r2"], trial.errors["r2"]) == pytest.approx((np.mean(scores), stats.sem(scores)))
    np.testing.assert_allclose(sgc.load(run.out).predict(frame), np.mean(all_predictions, axis=0), rtol=1e-5)


@pytest.mark.parametrize("scheme", THREE_WAYS)
def test_a_refit_is_the_best_trial_on_all_rows(scheme):
    frame = houses(with_gaps=True)
    run = train_houses(frame, scheme=scheme, lr=[0.0001, 0.1], refit=True)
    _, predictions = plain_fold(frame, np.arange(90), 6)
    assert run.refit == 6
    assert run.models[6].trial == 1
    assert [trial.number for trial in run.trials] == [1, 0]
    np.testing.assert_allclose(sgc.load(run.out).predict(frame), predictions, rtol=1e-5)
    assert len(sgc.load(run.out, "ensemble").module) == 6
    assert len(sgc.resume(run.out, quiet=True).models) == 7

    longer = sgc.resume(run.out, steps=20, quiet=True)
    assert (longer.refit, [model.steps for model in longer.models]) == (7, [20] * 6 + [15, 20])
    np.testing.assert_allclose(sgc.load(run.out).predict(frame), plain_fold(frame, np.arange(90), 6, 20)[1], rtol=1e-5)


def test_a_refit_trains_on_the_validation_data_too_for_the_best_epochs():
    frame = houses(with_gaps=False)
    run = train_houses(
        frame[:60], folds=None, models=2, validation=frame[60:], refit=True, patience=2, lr=0.6, steps=90
    )
    assert run.models[2].steps == round(np.mean([model.best_step for model in run.models[:2]]) * 90 / 60)
    assert (run.models[2].held_out_rows, run.refit) == (0, 2)


def test_folds_share_one_upload_of_the_inputs(monkeypatch):
    sizes = {}
    put_data = SharedInputs.put_data
    monkeypatch.setattr(
        SharedInputs,
        "put_data",
        lambda self, *given: (sizes.update({given[1]: given[0].shape}), put_data(self, *given)),
    )
    run = sgc.train(data=wavy(), folds=5, **QUICK)
    assert (list(sizes.values()).count((120, 3)), len(run.models)) == (1, 5)


def test_out_of_fold_rows_count_those_without_a_target():
    frame = mixed_frame(60)
    frame.loc[[0, 7], "label"] = None
    run = sgc.train(data=frame, target="label", folds=2, models=2, **QUICK)
    saved = pd.read_csv(Path(run.out, "out-of-fold.csv")).set_index("row")
    assert saved.index.tolist() == frame.index.drop([0, 7]).tolist()
    for fold, rows in saved.groupby("fold"):
        repeats = [sgc.load(run.out, index).predict_proba(frame.loc[rows.index]) for index in (fold, fold + 2)]
        np.testing.assert_allclose(rows.filter(like="probability"), np.mean(repeats, axis=0), atol=1e-5)
    by_fold = np.reshape([model.loss for model in run.models], (2, 2)).mean(0)
    assert run.trials[0].errors["loss"] == pytest.approx(stats.sem(by_fold))


@pytest.mark.parametrize("scheme", THREE_WAYS)
@pytest.mark.parametrize("members", [{"folds": 3}, {"models": 18, "validation": 0.3}])
def test_halving_keeps_the_trials_with_the_best_means(scheme, members):
    rates = [0.3, 0.02, 0.5, 0.001, 0.1, 0.2]
    settings = (
        small_run(scheme=scheme, lr=rates, jobs=None, models=None, validation=None, metric="loss", quiet=True) | members
    )
    at_rung = sgc.train(**settings, steps=3)
    means = np.reshape([model.loss for model in at_rung.models], (6, 3)).mean(1)
    run = sgc.train(**settings, steps=9, halving=3)
    expected = np.where(np.isin(range(6), means.argsort()[:2]), 9, 3).repeat(3)
    assert [model.steps for model in run.models] == expected.tolist()
    assert [trial.number for trial in at_rung.trials] == means.argsort().tolist()


def test_a_run_says_whether_its_leaders_can_be_told_apart():
    settings = QUICK | {"data": wavy(), "folds": 4, "steps": 60}
    assert "cannot be told apart from trial" in " ".join(sgc.train(**settings, lr=[0.01, 0.0101]).notes)
    assert "Trial 0 beats the other trials" in " ".join(sgc.train(**settings, lr=[0.03, 0.0]).notes)


@pytest.mark.parametrize("folds", [2, 3, 5, 6, 10, 40])
def test_the_test_between_two_trials_is_the_corrected_t_test(folds):
    noise = np.random.default_rng(0).normal(size=folds)
    noise -= noise.mean()
    threshold = stats.t.ppf(0.975, folds - 1) * np.sqrt((1 / folds + 1 / (folds - 1)) * noise.var(ddof=1))
    zeros = list(enumerate([0.0] * folds))
    found = [ranking.can_be_told_apart(list(enumerate(noise + share * threshold)), zeros) for share in (0.99, 1.01)]
    assert found == [False, True]


@pytest.mark.parametrize("model", ["mlp", "tabular"])
def test_the_exported_folds_each_fill_and_encode_as_they_trained(model):
    frame = houses(with_gaps=True).assign(sold=pd.date_range("2020-01-01", periods=90, freq="7D"))
    frame.loc[3, ["town", "sold"]] = "rare", pd.Timestamp("2020-03-03 10:00")
    run = sgc.train(data=frame, target="price", model=model, folds=3, **QUICK)
    new = frame.drop(columns="price")
    new.loc[:5, "area"] = None
    new.loc[5:8, "sold"] = None
    predictor = sgc.load(run.out)
    predictor.export("model.pt2")
    found = torch.export.load("model.pt2").module()(torch.from_numpy(predictor.transform(new)))
    np.testing.assert_allclose(found, predictor.predict(new), rtol=1e-4)


def test_the_command_line_shows_means_with_their_errors(capsys):
    flags = f"--fleet local --data {wavy()} --folds 2 --lr 0.01 --lr 0.1 --steps 5 --out run".split()
    assert main(["train", *flags]) == 0
    best = sgc.read("run").trials[0]
    assert f"{best.metrics['loss']:.4g} ± {best.errors['loss']:.2g}" in capsys.readouterr().out
    assert main(["report", "run", "--out", "report.html"]) == 0
    assert "one standard error" in Path("report.html").read_text()
    assert sgc.read("run").to_frame().fold.tolist() == [0, 1, 0, 1]
