import csv
import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import torch
from PIL import Image
from sklearn import metrics

import sgc
from sgc.cli.main import main
from sgc.data.tables import parquet, raw_rows
from tests.support import heads
from tests.support.files import write_trees
from tests.support.project import ROOT
from tests.support.tables import mixed_frame, saved

pytestmark = pytest.mark.usefixtures("quick_workers")

X = np.random.default_rng(0).normal(size=(90, 6)).astype(np.float32)
Y = X[:, :3].argmax(1)


def train(**settings):
    return sgc.train(
        **{"fleet": "local", "models": 1, "quiet": True, "epochs": 15, "lr": 0.03, "out": "run"} | settings
    )


def on_table(frame=None, **settings):
    (mixed_frame() if frame is None else frame).to_csv("table.csv", index=False)
    return train(**{"data": "table.csv", "target": "label"} | settings)


@pytest.fixture
def predict(capsys):
    """Returns the rows that the command wrote, and its result."""

    def run(data, *options, folder="run"):
        if isinstance(data, pd.DataFrame):
            data.to_csv("new.csv", index=False)
            data = "new.csv"
        capsys.readouterr()
        assert main(["predict", folder, str(data), "--out", "out.csv", "--json", *options]) == 0
        return pd.read_csv("out.csv", keep_default_na=False), json.loads(capsys.readouterr().out)

    return run


def test_a_moved_run_needs_neither_its_data_nor_its_source(predict):
    shutil.copy(heads.__file__, "model.py")
    on_table(pd.DataFrame(X).assign(label=np.array(["x", "y", "z"])[Y]), model="model.py:Head")
    for name in ("table.csv", "model.py"):
        Path(name).unlink()
    shutil.move("run", "elsewhere")
    written, result = predict(pd.DataFrame(X).iloc[:, ::-1].assign(extra="?"), folder="elsewhere")
    chances = sgc.load("elsewhere").module(torch.tensor(X)).softmax(1).detach().numpy()
    assert list(written) == ["prediction", "probability_x", "probability_y", "probability_z"]
    assert written.prediction.tolist() == ["xyz"[place] for place in chances.argmax(1)]
    np.testing.assert_allclose(written.iloc[:, 1:], chances, atol=1e-5)
    assert (result["rows"], result["metrics"]) == (90, {})


def test_the_metrics_are_of_the_rows_that_have_a_target(predict):
    on_table(epochs=1)
    new = mixed_frame(seed=1)
    new.loc[:9, "label"] = None
    written, result = predict(new)
    true = new.label[10:]
    said = written[10:]
    assert len(written) == 120
    assert result["metrics"] == pytest.approx(
        {
            "accuracy": metrics.accuracy_score(true, said.prediction),
            "f1": metrics.f1_score(true, said.prediction, average="macro"),
            "auc": metrics.roc_auc_score(true == "low", said.probability_low),
        }
    )
    assert result["baseline"]["accuracy"] == pytest.approx((true == mixed_frame().label.mode()[0]).mean())


def test_an_unseen_category_and_a_missing_value_are_handled_as_in_training(predict):
    frame = pd.DataFrame({"size": [1.0, 2, 9] * 10, "drink": ["tea", "juice"] * 15, "label": np.arange(30) / 7})
    on_table(frame, validation=0)
    written, result = predict(pd.DataFrame({"Drink": ["cocoa", "TEA", None], "size": [1, None, 9]}))
    expected = sgc.load("run").module(torch.tensor([[1.0, 0, 0], [2, 0, 1], [9, 0, 0]])).detach()[:, 0]
    np.testing.assert_allclose(written.prediction, expected, atol=1e-4)
    assert "'drink (2)'" in result["notes"][0]
    with pytest.warns(UserWarning, match="a category that training did not learn") as caught:
        sgc.load("run").predict("new.csv")
    assert caught.pop(UserWarning).filename == __file__


def test_models_by_number_and_name_and_their_ensemble(predict):
    run = on_table(lr=[1e-5, 0.03, 0.01, 1e9], models=4, optimizer="sgd", momentum=0.9)
    new = mixed_frame(seed=1)
    each = [sgc.load("run", index).predict_proba(new) for index in range(3)]
    best = max(range(3), key=lambda index: (run.models[index].accuracy, -run.models[index].loss))
    for model, indexes in (("best", [best]), ("2", [2]), (run.models[0].name, [0]), ("ensemble", [0, 1, 2])):
        written, result = predict(new, "--model", model)
        assert result["models"] == indexes
        np.testing.assert_allclose(written.iloc[:, 1:], np.mean([each[index] for index in indexes], 0), atol=1e-6)
    assert len(sgc.load("run", "ensemble").module) == 3


def test_python_takes_a_table_in_any_form():
    on_table()
    model = sgc.load("run")
    new = mixed_frame(seed=1).drop(columns=["id", "label"])
    expected = model.predict_proba(new)
    assert model.predict(new).tolist() == model.classes[expected.argmax(1)].tolist()
    for form in (new.to_dict("records"), new.to_dict("list"), new.to_numpy(), new.to_numpy().tolist(), pa.table(new)):
        np.testing.assert_array_equal(model.predict_proba(form), expected)
    np.testing.assert_allclose(model.predict_proba(new.iloc[0]), expected[:1], atol=1e-6)


def test_a_long_file_goes_through_in_pieces_that_share_their_evidence(predict, monkeypatch):
    on_table()
    new = mixed_frame(seed=1).sort_values("day", key=lambda day: -day.dt.day)
    whole = predict(new)
    for module in (raw_rows, parquet):
        monkeypatch.setattr(module, "piece_rows", lambda _: 7)
    new.to_csv("new.csv", index=False, date_format="%d/%m/%Y")
    new.to_parquet("new.parquet")
    for path in ("new.csv", "new.parquet"):
        written, result = predict(path)
        pd.testing.assert_frame_equal(written, whole[0], atol=1e-6)
        assert result["metrics"] == whole[1]["metrics"]


@pytest.mark.parametrize(
    ("labels", "written"),
    [
        (["=1+1", "@cmd", "+x", "-2+3"], ["'=1+1", "'@cmd", "'+x", "'-2+3"]),
        (["-1", "0", "1", "+2"], ["-1", "0", "1", "+2"]),
        (["1.0", "2.0", "05", "7"], ["1.0", "2.0", "05", "7"]),
        (['a,"b"', "line\nbreak", "été", "None"], ['a,"b"', "line\nbreak", "été", "None"]),
        (["YES", "NO", "YES", "NO"], ["YES", "NO", "YES", "NO"]),
    ],
)
def test_labels_come_back_as_they_were_spelt_and_stay_text(labels, written, predict):
    on_table(pd.DataFrame({"kind": list("pqrs") * 10, "label": labels * 10}))
    assert predict(pd.DataFrame({"kind": list("pqrs"), "label": labels}))[1]["metrics"]["accuracy"] == 1
    with Path("out.csv").open(newline="") as file:
        header, *rows = csv.reader(file)
    assert [row[0] for row in rows] == written
    assert [name.startswith("probability_") for name in header[1:]] == [True] * len(set(labels))


def test_several_labels_and_several_regression_targets(predict):
    frame = pd.DataFrame(X).assign(hot=X[:, 0] > 0, wet=X[:, 1] > 0, small=X[:, 2] / 1000, large=X[:, 3] * 1e6)
    on_table(frame, target="hot,wet", drop="small,large")
    written, result = predict(frame)
    likely = zip(written.probability_hot > 0.5, written.probability_wet > 0.5, strict=True)
    assert written.prediction.tolist() == [";".join(["hot"] * hot + ["wet"] * wet) for hot, wet in likely]
    assert result["metrics"]["accuracy"] == pytest.approx(
        (sgc.load("run").predict(frame) == frame[["hot", "wet"]]).mean(axis=None)
    )
    on_table(frame, target="small,large", out="amounts")
    written, result = predict(frame, folder="amounts")
    assert list(written) == ["prediction_small", "prediction_large"]
    assert 0.9 < metrics.r2_score(frame[["small", "large"]], written) == pytest.approx(result["metrics"]["r2"])


@pytest.mark.parametrize("y", [Y, Y + 1, Y - 1, np.eye(3, dtype=int)[Y]], ids=["plain", "from 1", "signed", "one-hot"])
def test_arrays(y, predict):
    np.savez("data.npz", x=X, y=y)
    np.save("inputs.npy", X)
    train(data="data.npz")
    written, result = predict("data.npz")
    assert written.shape == (90, 4)
    assert 0.9 < (written.prediction == (Y if y.ndim > 1 else y)).mean() == pytest.approx(result["metrics"]["accuracy"])
    pd.testing.assert_frame_equal(predict("inputs.npy")[0], written)
    assert sgc.load("run").predict(torch.tensor(X[:1])).tolist() == written.prediction[:1].tolist()


def test_a_class_at_each_position(predict):
    sgc.train(ROOT / "examples/sequence/sequence.toml", fleet="local", jobs=20, quiet=True, out="run")
    written, result = predict(ROOT / "examples/sequence/clock.npz")
    x, y = (np.load(ROOT / "examples/sequence/clock.npz")[name] for name in "xy")
    expected = sgc.load("run").module(torch.tensor(x).long()).argmax(-1).numpy()
    assert written.prediction.tolist() == [" ".join(map(str, row)) for row in expected]
    assert result["metrics"]["accuracy"] == pytest.approx((expected == y)[y >= 0].mean())


def test_images_of_any_size_and_their_pixels(predict):
    pixels = write_trees("data", ["elm", "oak"])
    train(data="data", lr=0.003)
    write_trees(
        "new", ["=x", "more/Oak"], lambda image: Image.fromarray(image).resize((40, 40)).convert("RGB"), count=1
    )
    written, result = predict("new")
    assert written[["file", "prediction"]].to_numpy().tolist() == [["'=x/0.png", "elm"], ["more/Oak/0.png", "oak"]]
    assert result["metrics"]["accuracy"] == 1
    assert result["notes"] == ["The metrics are of the 1 of 2 rows that have a target."]
    for form in (pixels, pixels[:, None], pixels[..., None]):
        np.testing.assert_array_equal(sgc.load("run").predict_proba(form), sgc.load("run").predict_proba("data"))
    with pytest.raises(sgc.InputError, match="trained on bytes"):
        sgc.load("run").predict(pixels / 255)


def test_the_built_in_digits_score_as_they_did_in_training(predict):
    run = train(model="mlp", scheme="solo", epochs=1)
    assert predict("digits")[1]["metrics"] == pytest.approx(
        {name: run.models[0].metrics[name] for name in ("accuracy", "f1", "auc")}
    )


def test_what_cannot_be_predicted_gets_one_line_and_leaves_the_old_file(capsys):
    on_table(epochs=1)
    frame = mixed_frame()
    frame.drop(columns=["price", "drink"]).to_csv("lacking.csv")
    frame.rename(columns={"price": "prices"}).to_csv("renamed.csv")
    frame.assign(share="5%", day="soon").to_csv("wrong.csv")
    np.savez("arrays.npz", x=X[:, :2])
    for name, file, text in (
        ("later", "preparation.json", '{"format": 3}'),
        ("damaged", "preparation.json", Path("run/preparation.json").read_text().replace("tea", "pea")),
        ("cut", "weights/model-0.safetensors", ""),
    ):
        saved(text, shutil.copytree("run", name) + f"/{file}")
    Path(shutil.copytree("run", "unfinished"), "result.json").unlink()
    shutil.copytree("unfinished", "lost")
    Path("unfinished/contents.json").write_text('{"format": 1, "least_bytes": {}}')
    saved("old", "predictions.csv")
    for arguments, message in {
        "run lacking.csv": "has no column 'price', 'drink', which the model was trained on",
        "run renamed.csv": "did you mean 'prices'",
        "run wrong.csv": "has 2 problems",
        "run arrays.npz": "has shape (90, 2), and the model takes rows of 'day', 'price'",
        "run absent.csv": "absent.csv does not exist",
        "run table.csv --model 1": "has no model '1', and its numbers are 0 to 0",
        "run wrong.csv --out table.csv": "would overwrite the data",
        "run table.csv --out new.xlsx": "must name a .csv file",
        "later table.csv": "upgrade sgc",
        "damaged table.csv": "preparation.json is damaged",
        "cut table.csv": "model-0.safetensors is missing or damaged",
        "unfinished table.csv": "has not finished",
        "lost table.csv": "result.json is missing",
    }.items():
        assert main(["predict", *arguments.split()]) == 2, arguments
        (line,) = capsys.readouterr().err.splitlines()
        assert message in line
    assert Path("predictions.csv").read_text() == "old"


@pytest.mark.parametrize(
    ("text", "sizes"),
    [
        ("size,note\n1,x\n,\n\n9,y\n,\n,\n", [1, 2, 9]),
        ('size\n1\n""\n9\n""\n', [1, 2, 9, 2]),
        ("size,note\n1,\n10,Total\n", [1]),
    ],
)
def test_a_row_of_missing_values_keeps_its_place(text, sizes, predict):
    on_table(pd.DataFrame({"size": [1, 2, 9] * 3, "label": np.arange(9) / 7}), validation=0, epochs=3)
    np.testing.assert_allclose(predict(saved(text))[0].prediction, sgc.load("run").predict({"size": sizes}), atol=1e-6)
