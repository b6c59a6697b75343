"""An exported file predicts as `sgc predict` does, in a process that never imports sgc."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from torch import nn

import sgc
from sgc.cli.main import main
from tests.support.tables import mixed_frame
from tests.support.training import make_data

pytestmark = pytest.mark.usefixtures("quick_workers")

ROWS = 48
ELSEWHERE = """if True:
    import glob, json, sys
    import numpy as np, onnxruntime, torch

    for path in glob.glob("*.onnx") + glob.glob("*.pt2"):
        described = json.load(open(path + ".json"))
        stored = np.load(path.rpartition(".")[0] + "-inputs.npz")
        for size in (1, 37):
            inputs = {each["name"]: stored[name][:size] for each, name in zip(described["inputs"], stored, strict=True)}
            for each in described["inputs"]:
                array = inputs[each["name"]]
                assert [array.dtype, "batch", *array.shape[1:]] == [each["dtype"], *each["shape"]]
            if path.endswith("onnx"):
                (found,) = onnxruntime.InferenceSession(path).run([described["output"]["name"]], inputs)
            else:
                found = torch.export.load(path).module()(*map(torch.from_numpy, inputs.values())).numpy()
            output = described["output"]
            assert [found.dtype, *found.shape] == [output["dtype"], size, *output["shape"][1:]]
            np.save(f"{path}-{size}.npy", found)
    assert not {"sgc", "sgc_worker"} & set(sys.modules)
"""
OWN = """
import torch
from torch import nn

class Two(nn.Module):
    def __init__(self):
        super().__init__()
        self.embedding, self.head = nn.Embedding(9, 4), nn.Linear(6, 3)

    def forward(self, ids, mask, extra):
        pooled = (self.embedding(ids) * mask[..., None]).sum(1)
        return {"logits": self.head(torch.cat([pooled, extra], 1))}

class Squeezes(nn.Linear):
    def __init__(self):
        super().__init__(6, 1)

    def forward(self, inputs):
        return super().forward(inputs.view(len(inputs), -1)).squeeze()

class Tagger(nn.Module):
    def __init__(self):
        super().__init__()
        self.embedding, self.gru = nn.Embedding(9, 4), nn.GRU(4, 9, batch_first=True)

    def forward(self, tokens):
        return self.gru(self.embedding(tokens))[0].transpose(1, 2)

class Branches(nn.Linear):
    def __init__(self):
        super().__init__(6, 3)

    def forward(self, inputs):
        return super().forward(inputs if inputs.sum() > 0 else -inputs)

class Draws(nn.Linear):
    def __init__(self):
        super().__init__(6, 3)

    def forward(self, inputs):
        return super().forward(inputs + torch.randn_like(inputs))
"""


def targets_of(task, generator):
    return {
        "classes": np.array(["ant", "bee", "cat"])[np.arange(ROWS) % 3],
        "two classes": np.arange(ROWS) % 2,
        "labels": generator.integers(0, 2, (ROWS, 4)),
        "amount": generator.normal(500, 40, ROWS),
        "amounts": generator.normal(0, 1, (ROWS, 2)),
    }[task]


def train(name, **settings):
    sizes = {"fleet": "local", "models": 1, "steps": 3, "batch_size": 16, "scheme": "solo", "out": name}
    return sgc.train(quiet=True, **sizes | settings)


def export(name, data, model="best"):
    """Write both files, the inputs for them, and what `sgc predict` makes of the same data."""
    for suffix in ("pt2", "onnx"):
        assert main(["export", name, "--out", f"{name}.{suffix}", "--model", model]) == 0
    arrays = sgc.load(name, model).transform(data)
    np.savez(f"{name}-inputs.npz", *(arrays if isinstance(arrays, tuple) else [arrays]))
    assert main(["predict", name, data, "--model", model]) == 0
    frame = pd.read_csv("predictions.csv")
    found = frame.filter(like="probability_")
    return (found if len(found.columns) else frame.filter(like="prediction")).to_numpy()


def assert_match(expected):
    subprocess.run([sys.executable, "-W", "ignore", "-c", ELSEWHERE], check=True)
    for name, predictions in expected.items():
        for path in (f"{name}.{suffix}-{size}.npy" for suffix in ("pt2", "onnx") for size in (1, 37)):
            found = np.load(path)
            found = found.reshape(len(found), -1)
            wanted = predictions.reshape(len(predictions), -1)[: len(found)]
            np.testing.assert_allclose(found, wanted, rtol=0, atol=1e-4, err_msg=path)


@pytest.mark.slow
@pytest.mark.parametrize("model", ["mlp", "cnn", "resnet18"])
def test_every_built_in_model_and_task(model):
    generator = np.random.default_rng(0)
    forms = [
        generator.integers(0, 256, (ROWS, 14, 14, 3), np.uint8),
        generator.normal(100, 30, (ROWS, 14, 14)),
        generator.random((ROWS, 1, 14, 14), np.float32),
    ]
    expected = {}
    for number, task in enumerate(["classes", "two classes", "labels", "amount", "amounts"]):
        name = f"run{number}"
        np.savez(f"{name}-data.npz", x=forms[number % 3], y=targets_of(task, generator))
        train(name, data=f"{name}-data.npz", model=model, lr=1e-4)
        expected[name] = export(name, f"{name}-data.npz")
    assert_match(expected)


@pytest.mark.slow
def test_tables_ensembles_and_the_users_models():
    generator = np.random.default_rng(0)
    Path("own.py").write_text(OWN)
    frame = mixed_frame(ROWS).assign(stamp=1e9 + generator.integers(0, 9, ROWS) / 2)
    frame.assign(far=1e7 + generator.normal(size=ROWS)).to_csv("table.csv", index=False)
    ids = generator.integers(0, 9, (ROWS, 5))
    np.savez("two.npz", x_ids=ids, x_mask=ids > 2, x_extra=generator.normal(size=(ROWS, 2)), y=ids[:, 0] % 3)
    np.savez("binary.npz", x=generator.normal(size=(ROWS, 6)), y=np.arange(ROWS) % 2)
    np.savez("tags.npz", x=ids, y=ids)

    train("table", data="table.csv", target="label", models=3)
    train("far", data="table.csv", target="far")
    train("two", data="two.npz", model="own.py:Two")
    train("squeezes", data="binary.npz", model="own.py:Squeezes")
    train("tags", data="tags.npz", model="own.py:Tagger")
    expected = {"table": export("table", "table.csv", "ensemble"), "far": export("far", "table.csv")}
    expected |= {"two": export("two", "two.npz"), "squeezes": export("squeezes", "binary.npz")}
    export("tags", "tags.npz")
    assert_match(expected | {"tags": sgc.load("tags").predict_proba(ids)})
    assert [each["name"] for each in json.loads(Path("two.onnx.json").read_text())["inputs"]] == [
        "ids",
        "mask",
        "extra",
    ]


def test_the_description_is_enough_to_make_a_tables_inputs():
    frame = mixed_frame()
    frame.loc[3, "price"] = None
    frame.to_csv("table.csv", index=False)
    train("run", data="table.csv", target="label", drop="share")
    Path("table.csv").rename("moved.csv")
    assert main(["export", "run", "--out", "model.pt2"]) == 0
    described = json.loads(Path("model.pt2.json").read_text())
    assert described["checked_on"] == "random inputs"
    assert described["output"]["classes"] == sorted(set(frame.label))

    days = (frame.day - pd.Timestamp(0)).dt.days
    for found, feature in zip(
        sgc.load("run").transform("moved.csv").T, described["inputs"][0]["features"], strict=True
    ):
        cells = frame[feature["column"]]
        value = feature["value"]
        if "category" in feature:
            expected = cells.fillna("") == feature["category"]
        elif value.startswith("1 on a"):
            expected = cells.dt.day_name() == value.split()[3].rstrip(",")
        elif value.startswith(("sin", "cos")):
            expected = getattr(np, value[:3])(2 * np.pi * days / 365.2425)
        elif value.startswith("days"):
            expected = days
        else:
            expected = cells.isna() if "missing" in value else cells.fillna(feature["if_missing"])
        np.testing.assert_allclose(found, expected.astype(float), rtol=1e-6, atol=1e-4, err_msg=str(feature))


def test_a_python_object_with_padded_batches_takes_any_length():
    items = [(torch.arange(1, 3 + row % 7), row % 2) for row in range(40)]
    predictor = sgc.load(train("run", data=items, model=nn.Sequential(nn.EmbeddingBag(9, 2))).out)
    predictor.export("model.pt2")
    tokens = torch.ones(3, 50, dtype=torch.int64)
    found = torch.export.load("model.pt2").module()(tokens)
    np.testing.assert_allclose(found, predictor.predict_proba(tokens), atol=1e-6)
    with pytest.raises(sgc.InputError, match="transform does not make"):
        predictor.transform(items)


@pytest.mark.parametrize(
    ("model", "out", "words"),
    [
        ("Branches", "old.pt2", "torch.export cannot trace the model"),
        ("Draws", "old.pt2", "differs from sgc predict"),
        ("Draws", "old.pt", "must name a .pt2 or an .onnx file"),
    ],
)
def test_what_cannot_be_exported_gets_one_line_and_leaves_the_old_file(model, out, words, capfd):
    Path("own.py").write_text(OWN)
    train("run", data=make_data(), model=f"own.py:{model}")
    Path(out).write_text("old")
    assert main(["export", "run", "--out", out]) == 2
    (line,) = (line for line in capfd.readouterr().err.splitlines() if not line.startswith("Exporting the model"))
    assert words in line
    assert Path(out).read_text() == "old"
    assert list(Path().glob("*.json")) == []
    assert list(Path().glob(".*")) == []


def test_models_with_different_inputs_make_no_one_file():
    mixed_frame().to_csv("table.csv", index=False)
    train("run", data="table.csv", target="label", model=[{"drop": "price"}, {"drop": "day"}], models=2)
    with pytest.raises(sgc.InputError, match="take different inputs"):
        sgc.load("run", "ensemble").export("model.pt2")
