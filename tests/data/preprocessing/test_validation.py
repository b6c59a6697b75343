"""Which rows a model is validated on: given data, groups, times and copies."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from PIL import Image
from sklearn import metrics
from torch.utils.data import DataLoader, TensorDataset

import sgc
from sgc.cli.main import main
from tests.support.project import TABLES, needs_tables
from tests.support.tables import PUBLIC, definition, mixed_frame, said
from tests.support.training import assert_same_weights, weights_of

pytestmark = pytest.mark.usefixtures("quick_workers")
QUICK = {"fleet": "local", "scheme": "solo", "models": 1, "steps": 20, "batch_size": 16, "quiet": True}


def patients(count=60, visits=4):
    generator = np.random.default_rng(0)
    who = np.tile(np.arange(count), visits)
    frame = pd.DataFrame(generator.normal(size=(count, 2))[who] + 0.01 * generator.normal(size=(len(who), 2)))
    days = pd.Timestamp("2021-01-01") + pd.to_timedelta(generator.permutation(len(who)), "D")
    return frame.add_prefix("x").assign(ward=who * 7 % 1000, day=days, label=generator.choice(["a", "b"], count)[who])


def sides(frame, **settings):
    frame.to_csv("t.csv", index=False)
    found = definition("t.csv", **{"validation": None} | settings)
    return frame.iloc[found.data.train_rows], frame.iloc[found.data.validation_rows], found


def test_a_group_stays_on_one_side_and_is_no_feature():
    assert "--group 'ward'" in said(sides(patients())[2])
    train, validation, found = sides(patients(), group="ward", validation=0.25)
    assert (set(train.ward) & set(validation.ward), len(validation)) == (set(), 60)
    assert "--group" not in said(found)
    assert "ward" not in str(found.prepared.preprocessor.inputs)


def test_a_resume_notices_that_the_groups_have_changed():
    patients().to_csv("t.csv", index=False)
    run = sgc.train(data="t.csv", target="label", group="ward", **QUICK)
    patients().assign(ward=np.arange(240) // 4).to_csv("t.csv", index=False)
    with pytest.raises(sgc.InputError, match="the group ward has changed"):
        sgc.resume(run.out, steps=30)


def test_the_latest_rows_are_validated_on():
    train, validation, _ = sides(patients(), time="day")
    assert train.day.max() < validation.day.min()
    assert len(validation) == 24
    train, validation, _ = sides(patients(), time="day", group="ward")
    assert train.day.max() < validation.day.min()
    assert not set(train.ward) & set(validation.ward)


def test_a_drifting_target_points_to_time_and_a_steady_one_does_not():
    frame = patients(300, 1).drop(columns="ward")
    assert "--time" not in said(sides(frame)[2])
    walk = np.random.default_rng(0).normal(size=300).cumsum()[frame.day.rank().astype(int) - 1]
    assert "--time 'day'" in said(sides(frame.assign(label=walk))[2])


@needs_tables
def test_no_public_table_looks_grouped():
    found = {name: said(definition(TABLES / f"{name}.csv", PUBLIC[name][0], validation=None)) for name in PUBLIC}
    assert [name for name, text in found.items() if "--group" in text] == []
    assert [name for name, text in found.items() if "--time" in text] == ["mpg"]  # It is sorted by model_year.


def test_copies_stay_together_though_their_ids_differ():
    frame = pd.concat([patients(100, 1)[["x0", "x1", "label"]]] * 3).assign(id=range(300))
    train, validation, found = sides(frame)
    assert (set(train.x0) & set(validation.x0), len(validation)) == (set(), 30)
    assert "200 rows with the same inputs" in said(found)


def test_a_run_that_parted_copies_keeps_its_split(monkeypatch):
    pd.concat([patients(50, 1)] * 2).to_csv("t.csv", index=False)
    settings = QUICK | {"data": "t.csv", "target": "label"}
    with monkeypatch.context() as released:
        released.setattr("sgc.data.preprocessing.holdout.copies_of", lambda raw: None)
        whole = sgc.train(**settings)
        sgc.train(**settings | {"steps": 10, "out": "run"})
    config = Path("run/config.json")
    config.write_text(config.read_text().replace('"keeps_copies_together": true,', ""))
    assert_same_weights(weights_of(sgc.resume("run", steps=20, quiet=True)), weights_of(whole), 0)


@pytest.mark.parametrize("form", ["array in the file", "npy", "object", "list", "tensor"])
def test_arrays_take_groups_and_times(form):
    frame = patients()
    x = frame[["x0", "x1"]].to_numpy()
    y = frame.label.to_numpy(str)
    ward = frame.ward.to_numpy()
    np.savez("d.npz", x=x, y=y, ward=ward)
    np.save("ward.npy", ward)
    forms = {"array in the file": "ward", "npy": "ward.npy", "object": ward, "list": list(map(str, ward))}
    given = forms.get(form, torch.tensor(ward))
    run = sgc.train(data="d.npz", group=given, folds=3, **QUICK)
    folds = pd.read_csv(Path(run.out, "out-of-fold.csv")).fold
    assert (folds.groupby(ward).nunique().max(), folds.nunique()) == (1, 3)

    run = sgc.train(data=(x, y), time=given if form != "array in the file" else ward, folds=2, **QUICK)
    predicted = pd.read_csv(Path(run.out, "out-of-fold.csv"))
    assert sorted(predicted.row) == np.flatnonzero(ward >= np.sort(ward)[80]).tolist()


@pytest.mark.parametrize("scheme", ["solo", "m-sgc"])
@pytest.mark.parametrize("form", ["parquet", "frame", "pair"])
def test_a_table_takes_validation_data_of_any_form(form, scheme):
    frame = mixed_frame(200)
    frame[:150].to_csv("train.csv", index=False)
    held_out = frame[150:][frame.columns[::-1]]
    held_out.to_parquet("held-out.parquet")
    given = {
        "parquet": Path("held-out.parquet"),
        "frame": held_out,
        "pair": (held_out.drop(columns="label"), held_out.label),
    }
    settings = QUICK | {"scheme": scheme, "models": 2, "workers": 4, "data": "train.csv", "target": "label"}
    run = sgc.train(validation=given[form], **settings)
    expected = metrics.log_loss(held_out.label, sgc.load(run.out, 0).predict_proba(held_out))
    assert run.models[0].held_out_rows == 50
    assert run.models[0].loss == pytest.approx(expected, rel=1e-4)
    assert_same_weights(weights_of(run), weights_of(sgc.train(validation=0, **settings)))
    assert sgc.resume(run.out, steps=22, quiet=True).models[0].held_out_rows == 50


def test_classes_that_one_side_lacks_keep_their_names():
    x = np.repeat([-3.0, 0, 3], 30)[:, None] + np.random.default_rng(0).normal(0, 0.1, (90, 1))
    y = np.repeat(["b", "c", "d"], 30)
    settings = QUICK | {"steps": 100, "lr": 0.05}
    other = (np.array([[3.0], [3.0], [-3.0], [0.0]]), np.array(["D", "d.", "b", "a"]))
    run = sgc.train(data=(x, y), validation=other, **settings)
    assert run.models[0].accuracy == 0.75
    assert "lacks the validation data's classes 'a'" in " ".join(run.notes)
    frames = [pd.DataFrame({"x": inputs[:, 0], "y": labels}) for inputs, labels in ((x, y), other)]
    assert sgc.train(data=frames[0], validation=frames[1], target="y", **settings).models[0].accuracy == 0.75


def test_image_folders_and_loaders_take_validation_data():
    for folder, shades in (("train", {"dark": 0, "grey": 120, "light": 250}), ("val", {"light": 240})):
        for name, shade in shades.items():
            Path(folder, name).mkdir(parents=True)
            for number in range(4):
                Image.new("L", (4, 4), shade + number).save(f"{folder}/{name}/{number}.png")
    (model,) = sgc.train(data="train", validation="val", **QUICK | {"steps": 150, "lr": 0.02}).models
    assert (model.held_out_rows, model.accuracy) == (4, 1.0)

    x = torch.randn(40, 3, generator=torch.Generator().manual_seed(0))
    loaders = [DataLoader(TensorDataset(part, part.sum(1))) for part in (x[:30], x[30:])]
    run = sgc.train(data=loaders[0], validation=loaders[1], **QUICK)
    expected = metrics.mean_absolute_error(x[30:].sum(1), sgc.load(run.out).predict(x[30:]))
    assert run.models[0].metrics["mae"] == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--validation nowhere.csv", "--validation nowhere.csv does not exist"),
        ("--validation 1.5", "at least 0 and less than 1"),
        ("--validation arrays.npz", "of another kind than the training data"),
        ("--validation narrow.csv", "narrow.csv has no column 'x1'"),
        ("--validation t.csv --group ward", "--group divides the rows"),
        ("--validation 0.2 --folds 3", "both say which rows"),
        ("--group wards", "did you mean 'ward'"),
        ("--group label", "is the target"),
        ("--group site --folds 3", "makes 2 groups of t.csv, and 3 folds need 3"),
        ("--time site", "holds neither dates nor numbers"),
        ("--time gaps", "row 2, column 'gaps'"),
        ("--folds 1", "--folds is 1"),
        ("--folds 2 --halving 2", "compares trials, and there is one"),
        ("--validation 0 --refit", "--refit needs validation data"),
        ("--data arrays.npz --group ward", "'ward' is no array of arrays.npz"),
        ("--data arrays.npz --group short", "has the shape (3,), and arrays.npz has 20 training rows"),
    ],
)
def test_a_split_that_cannot_be_made_is_refused_in_one_line(flags, message, capsys):
    frame = patients().assign(site=["north", "south"] * 120, gaps=[None, *range(239)])
    frame.to_csv("t.csv", index=False)
    frame.drop(columns="x1").to_csv("narrow.csv", index=False)
    np.savez("arrays.npz", x=np.arange(40.0).reshape(20, 2), y=np.arange(20) % 2, short=np.arange(3))
    data = [] if "--data" in flags else ["--data", "t.csv", "--target", "label"]
    assert main(["train", "--fleet", "local", "--out", "run", *data, *flags.split()]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line, line
    assert not Path("run").exists(), line
