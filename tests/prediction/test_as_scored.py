"""The model that predicts is the one that was scored, or the run says that it is not."""

import json
import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from safetensors.torch import load_file
from torch import nn

import sgc
from sgc.cli.main import main
from tests.support import awkward
from tests.support.scoring import AMOUNTS, CLASSES, X, held_out, notes_of, train

pytestmark = [pytest.mark.usefixtures("quick_workers"), pytest.mark.filterwarnings("error:the score of model")]


def served_rmse(predictor):
    return float(np.sqrt(np.mean((predictor.predict(X[160:]) - AMOUNTS[160:]) ** 2)))


@pytest.mark.parametrize("name", ["Merging", "FoldsOnEval", "Anneals", "KeepsAMean", "HasAPassingBuffer"])
@pytest.mark.parametrize("given_as", ["file", "factory", "module in evaluation mode"])
@pytest.mark.parametrize("stopping", [{}, {"patience": 2, "eval_every": 3, "lr": 0.5}], ids=["last", "best"])
def test_the_reported_score_is_that_of_the_loaded_model(name, given_as, stopping):
    model = {"file": f"{awkward.__file__}:network", "factory": awkward.network}.get(given_as)
    settings = {"model": model, "args": {"layers": name}} if model else {"model": awkward.network(name).eval()}
    run = train(**held_out(AMOUNTS), **settings, **stopping)
    assert (run.models[0].best_step < run.models[0].steps) or not stopping
    assert served_rmse(sgc.load(run)) == pytest.approx(run.models[0].metrics["rmse"], rel=1e-4)
    awkward.network(name).load_state_dict(load_file(run.models[0].weights))


def test_a_data_parallel_run_is_served_as_scored():
    run = train(
        **held_out(AMOUNTS), model=lambda: awkward.network("Merging"), scheme="m-sgc", workers=4, models=2, steps=9
    )
    assert served_rmse(sgc.load(run, 1)) == pytest.approx(run.models[1].metrics["rmse"], rel=1e-4)


@pytest.mark.parametrize("name", ["Merging", "Anneals"])
def test_an_export_is_the_scored_model(name):
    run = train(**held_out(AMOUNTS), model=f"{awkward.__file__}:network", args={"layers": name})
    sgc.load(run).export("model.pt2")
    predicted = torch.export.load("model.pt2").module()(torch.from_numpy(X[160:])).numpy()
    assert np.sqrt(np.mean((predicted - AMOUNTS[160:]) ** 2)) == pytest.approx(run.models[0].metrics["rmse"], rel=1e-4)


class Affected(nn.Linear):
    def __init__(self, by):
        super().__init__(4, 1)
        self.by = by

    def forward(self, x):
        if self.by == "process" and not self.training:
            x = x + (os.getpid() == int(os.environ.get("MASTER_PID", 0)))
        if self.by == "batch":
            x = x - x.mean(0)
        return super().forward(nn.functional.dropout(x, 0.5 * (self.by == "chance")))


@pytest.mark.filterwarnings("default:the score of model")
@pytest.mark.parametrize("by", ["process", "batch", "chance"])
def test_a_winner_that_predicts_otherwise_is_named_even_in_a_quiet_run(by, monkeypatch):
    monkeypatch.setenv("MASTER_PID", str(os.getpid()))
    with pytest.warns(UserWarning, match="the score of model 0 may not hold"):
        run = train(**held_out(AMOUNTS), model=Affected, args={"by": by})
    assert "outputs differ by up to" in notes_of(sgc.read(run))


def test_a_validation_that_raises_gives_its_reason(capsys):
    class NeedsGradients(nn.Linear):
        def forward(self, x):
            x = x.clone().requires_grad_()
            return torch.autograd.grad(super().forward(x).tanh().sum(), x, create_graph=True)[0][:, :1]

    run = train(**held_out(AMOUNTS), model=lambda: NeedsGradients(4, 1), steps=3)
    (model,) = run.models
    assert (model.metrics, model.stopped) == ({}, None)
    assert "on the validation data" in model.error
    assert "does not require grad" in model.error
    assert main(["show", run.out]) == 0
    assert "does not require grad" in " ".join(capsys.readouterr().out.split())
    assert isinstance(sgc.load(run).module, NeedsGradients)


def test_folds_in_time_predict_with_the_latest():
    table = pd.DataFrame({"day": np.arange(240), "x": X[:, 0], "y": X[:, 0] * np.where(np.arange(240) < 60, -3, 3)})
    run = train(data=table, target="y", time="day", drop="day", folds=3)
    np.testing.assert_array_equal(sgc.load(run).predict(table), sgc.load(run, 2).predict(table))
    assert len(sgc.load(run, "ensemble").module) == 3


class Reader(nn.Module):
    def __init__(self, each=False):
        super().__init__()
        self.each = each
        self.gru = nn.GRU(1, 4, batch_first=True)
        self.head = nn.Linear(4, 1 if each else 2)

    def forward(self, x):
        states = self.gru(x)[0]
        return self.head(states if self.each else states[:, -1])


@pytest.mark.parametrize("each", [False, True], ids=["one class", "a number for each position"])
def test_a_recurrent_model_predicts_sequences_of_another_length(each):
    predictor = sgc.load(
        train(data=(X[:, :, None], X if each else CLASSES), model=Reader, args={"each": each}, steps=2)
    )
    longer = np.resize(X, (3, 9, 1))
    expected = predictor.module(torch.from_numpy(longer)).detach()
    with pytest.warns(UserWarning, match="another size"):
        found = predictor.predict(longer)
    np.testing.assert_allclose(found, expected[..., 0] if each else expected.argmax(1), atol=1e-6)
    with pytest.raises(sgc.InputError, match=r"shape \(9, 2\), and the model takes \(4, 1\)"):
        predictor.predict(np.resize(X, (3, 9, 2)))


def test_a_model_that_cuts_longer_samples_into_more_rows_is_refused():
    class Cuts(nn.Linear):
        def forward(self, x):
            return super().forward(x.view(-1, 4))

    with pytest.raises(sgc.InputError, match="the model takes"):
        sgc.load(train(data=(X, CLASSES), model=lambda: Cuts(4, 2), steps=2)).predict(X.reshape(-1, 8))


def test_the_export_of_a_gru_says_that_its_length_is_fixed_and_takes_another():
    predictor = sgc.load(train(data=(X[:, :, None], CLASSES), model=Reader, steps=2))
    with pytest.warns(UserWarning, match="axis 1 is fixed at 4"):
        predictor.export("model.pt2")
    assert "fixed at 4" in json.loads(Path("model.pt2.json").read_text())["notes"][0]
    longer = np.resize(X, (3, 9, 1))
    with pytest.warns(UserWarning, match="axis 1 is fixed at 9"):
        predictor.export("model.pt2", longer)
    found = torch.export.load("model.pt2").module()(torch.from_numpy(longer))
    torch.testing.assert_close(found, predictor.module(torch.from_numpy(longer)).softmax(1))


def test_an_export_takes_named_inputs_in_the_order_of_forward():
    class Named(nn.Linear):
        def forward(self, value, bias):
            return super().forward(value - 3 * bias)

    inputs = {"bias": X[::-1].copy(), "value": X}
    predictor = sgc.load(train(data=(inputs, AMOUNTS), model=lambda: Named(4, 1), steps=2))
    predictor.export("model.pt2")
    value, bias = map(torch.from_numpy, (inputs["value"], inputs["bias"]))
    found = torch.export.load("model.pt2").module()(value, bias)
    torch.testing.assert_close(found, predictor.module(value, bias)[:, 0])
    np.testing.assert_array_equal(predictor.transform(inputs), [value, bias])
