"""`--by`, against runs on each segment's rows alone."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from safetensors.torch import load_file
from sklearn import metrics
from sklearn.inspection import permutation_importance

import sgc
from sgc.cli.main import main
from tests.support.tables import HOSTILE, shops

pytestmark = pytest.mark.usefixtures("quick_workers")

LOCAL = {"fleet": "local", "quiet": True, "target": "y", "workers": 4}
SMALL = {"args": {"hidden": 8}, "steps": 12, "batch_size": 8}
LARGE = ("north", HOSTILE, "south")
SEARCH = {"search": {"lr": {"low": 0.001, "high": 0.3, "log": True}}}


def alone(frame, value):
    return frame[frame.shop == value].drop(columns="shop").reset_index(drop=True)


def models_of(run, value):
    return [model for model in run.models if model.swept.get("segment") == value]


def slow(settings, name):
    return pytest.param(settings, id=name, marks=pytest.mark.slow)


@pytest.mark.parametrize(
    "settings",
    [
        pytest.param({"models": 2, "stack_models": 8}, id="stacks"),
        pytest.param({"folds": 2, "group": "customer", "lr": [0.01, 0.1], "refit": True}, id="groups"),
        slow({"folds": 2, "time": "customer", "model": "tabular"}, "time"),
        slow({**SEARCH, "trials": 4, "halving": 2}, "halving"),
        slow({**SEARCH, "trials": 6, "sampler": "tpe", "stack_models": 1}, "tpe"),
        slow({"models": 2, "scheme": "m-sgc:B=1,W=2,lambda=1"}, "m-sgc"),
        slow({"models": 1, "steps": None, "batch_size": None}, "defaults"),
    ],
)
def test_each_segment_has_the_models_of_a_run_on_its_rows_alone(settings):
    frame = shops()
    frame.to_csv("shops.csv", index=False)
    run = sgc.train(data="shops.csv", by="shop", **LOCAL | SMALL | settings)
    new = shops(1)
    predictions = sgc.load(run).predict(new[new.shop != "tiny"])
    for value in LARGE[1:]:
        alone(frame, value).to_csv("alone.csv", index=False)
        expected = sgc.train(data="alone.csv", **LOCAL | SMALL | settings)
        for ours, theirs in zip(models_of(run, value), expected.models, strict=True):
            assert (ours.steps, ours.stopped, ours.is_refit) == (theirs.steps, theirs.stopped, theirs.is_refit)
            torch.testing.assert_close(load_file(ours.weights), load_file(theirs.weights), rtol=1e-3, atol=1e-3)
        (segment,) = (each for each in run.segments if each.value == value)
        assert segment.metrics == pytest.approx(expected.trials[0].metrics, rel=1e-3)
        rows = new[new.shop != "tiny"].shop == value
        np.testing.assert_allclose(predictions[rows], sgc.load(expected).predict(alone(new, value)), 1e-3, 1e-3)
        if expected.blend:
            assert segment.blend.weights == expected.blend.weights
            blended = sgc.load(run, "blend").predict(new[new.shop == value])
            np.testing.assert_allclose(blended, sgc.load(expected, "blend").predict(alone(new, value)), 1e-3, 1e-3)
    assert not any("red]" in str(path) for path in Path().rglob("*"))


def test_the_model_of_all_rows_serves_small_new_and_missing_segments(capsys):
    frame = shops()
    frame.loc[frame.index[frame.shop == "south"][:3], "shop"] = None
    frame.loc[0, "y"] = None
    frame.to_csv("shops.csv", index=False)
    run = sgc.train(data="shops.csv", by="shop", folds=2, out="run", **LOCAL | SMALL)
    whole = sgc.train(data="shops.csv", drop="shop", folds=2, **LOCAL | SMALL)
    assert {each.value: each.rows for each in run.segments} == frame[1:].shop.fillna("").value_counts().to_dict()
    assert {each.value for each in run.segments if each.trial is None} == {"tiny", ""}
    assert "serves shop 'tiny', because it has under 20 rows" in " ".join(run.notes)

    # The out-of-fold table has each segment's own predictions, at the rows' places in the file.
    table = pd.read_csv("run/out-of-fold.csv").set_index("row").join(frame)
    assert list(table.index) == list(range(1, len(frame)))
    errors = {
        value: np.mean([metrics.root_mean_squared_error(own.y, own.prediction) for _, own in rows.groupby("fold")])
        for value, rows in table[table.shop.isin(LARGE)].groupby("shop")
    }
    assert errors == pytest.approx({each.value: each.metrics["rmse"] for each in run.segments if each.metrics}, 1e-4)
    sizes = table.shop.value_counts()[list(errors)]
    assert run.total["rmse"] == pytest.approx(np.average(np.square(list(errors.values())), weights=sizes) ** 0.5, 1e-4)

    new = shops(1, {"north": 2, "tiny": 2, "west": 3})
    new.to_csv("new.csv", index=False)
    capsys.readouterr()
    assert main(["predict", "run", "new.csv", "--json"]) == 0
    notes = " ".join(json.loads(capsys.readouterr().out)["notes"])
    assert "3 rows whose shop is new: 'west'" in notes
    assert "2 rows whose shop has no model of its own: 'tiny'" in notes
    is_equal = np.isclose(pd.read_csv("predictions.csv").prediction, sgc.load(whole).predict(new), 1e-4, 1e-4)
    assert list(is_equal) == list(new.shop != "north")

    assert main(["show", "run"]) == 0
    shown = capsys.readouterr().out
    assert all(text in shown for text in (HOSTILE, "(total)", "(missing)", "that of all rows"))
    assert main(["report", "run"]) == 0
    assert sgc.resume("run", quiet=True).segments == run.segments

    with pytest.raises(sgc.InputError, match="no column 'shop'"):
        sgc.load(run).predict(new.drop(columns="shop"))
    with pytest.raises(sgc.InputError, match="trial:N"):
        sgc.load(run).export("all.pt2")
    (north,) = (each for each in run.segments if each.value == "north")
    one = sgc.load(run, f"trial:{north.trial}")
    one.export("north.pt2")
    rows = new[new.shop == "north"]
    exported = torch.export.load("north.pt2").module()(torch.from_numpy(one.transform(rows)))
    np.testing.assert_allclose(exported, sgc.load(run).predict(rows), 1e-4)


def test_a_segment_may_lack_classes_or_have_only_one():
    frame = shops(sizes={7: 60, 10: 60, 9: 30})
    frame["y"] = np.array(["high", "low", "mid"])[np.digitize(frame.a, [-0.5, 0.5])]
    frame.loc[(frame.shop == 10) & (frame.y == "high"), "y"] = "low"
    frame.loc[frame.shop == 9, "y"] = "mid"
    groups = list(frame.pop("customer"))
    run = sgc.train(data=frame, by="shop", group=groups, **LOCAL | SMALL)
    assert [each.value for each in run.segments] == ["7", "9", "10"]
    assert "only one class" in run.segments[1].reason

    own_groups = list(np.array(groups)[frame.shop == 10])
    expected = sgc.train(data=alone(frame, 10), group=own_groups, models=1, **LOCAL | SMALL)
    rows = frame[frame.shop == 10].astype({"shop": float})
    probabilities = sgc.load(run).predict_proba(rows)
    assert not probabilities[:, 0].any()
    np.testing.assert_allclose(probabilities[:, 1:], sgc.load(expected).predict_proba(rows), atol=1e-4)
    importance = permutation_importance(sgc.load(run), rows.drop(columns="y"), rows.y, n_repeats=1, random_state=0)
    assert importance.importances_mean[list(rows).index("shop")] == 0


def test_all_rows_decide_the_task_and_validation_data_is_divided_too():
    frame = shops(sizes={"north": 90, "south": 30, "east": 30})
    frame["y"] = np.where(frame.shop == "north", np.arange(150) * 3, np.arange(150) % 2)
    held = frame[frame.shop != "east"][:40]
    run = sgc.train(data=frame, validation=held, by="shop", **LOCAL | SMALL)
    assert {model.loss_name for model in run.models} == {"mse"}
    assert "validation data has none of its rows" in run.segments[0].reason
    south = held[held.shop == "south"]
    error = metrics.root_mean_squared_error(south.y, sgc.load(run).predict(south))
    assert run.segments[2].metrics["rmse"] == pytest.approx(error, 1e-4)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"by": "shpo"}, "no column 'shpo'"),
        ({"by": "y"}, "is the target"),
        ({"by": "a"}, "no value with 20 rows"),
        ({"by": "shop", "data": "digits"}, "is no table"),
        ({"by": ["shop", "colour"]}, "divides one table"),
        ({"by": "shop", "jobs": 10}, "steps"),
        ({"by": "shop", "models": 1025}, "the limit is 4,096"),
        ({"segment": "north"}, "sets each model's segment itself"),
    ],
)
def test_refusals(settings, message):
    with pytest.raises(sgc.InputError, match=message):
        sgc.train(**LOCAL | {"data": shops()} | settings)


def test_a_simulation_counts_the_models_of_all_segments():
    assert sgc.simulate(data=shops(), target="y", by="shop", scheme="solo", **SMALL).jobs == 4 * SMALL["steps"]
