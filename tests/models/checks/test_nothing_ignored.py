"""Ordinary PyTorch trains, and each part of it that has no effect is named."""

import argparse
import collections
import importlib
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from torch import nn

import sgc
from tests.support.training import THREE_WAYS, assert_same_weights, by_hand, small_run, weights_of

pytestmark = pytest.mark.usefixtures("quick_workers")


def train(**settings):
    return sgc.train(quiet=True, **small_run(**{"models": 1, "jobs": 3, "scheme": "solo"} | settings))


def linear():
    return nn.Linear(6, 3)


class Lit(nn.Linear):
    def training_step(self, batch, index):
        raise NotImplementedError

    def configure_optimizers(self):
        raise NotImplementedError


class Unregistered(nn.Linear):
    def __init__(self):
        super().__init__(6, 3)
        self.extra = [nn.Linear(3, 3, bias=False)]

    def forward(self, inputs):
        return self.extra[0](super().forward(inputs))


@pytest.mark.parametrize(
    ("settings", "named"),
    [
        ({"model": Lit(6, 3)}, "'configure_optimizers', 'training_step', which sgc does not call"),
        ({"model": Unregistered}, "'extra.#0.weight', which are none of the model's parameters"),
        ({"model": lambda: nn.Sequential(nn.BatchNorm1d(6).eval(), linear())}, "had '0' in evaluation mode"),
        ({"wire": "float16", "mu": 2}, "solo splits no batch: --mu, --wire."),
        ({"scheme": "hedged", "code": "cyclic"}, "no code: --code."),
        ({"target": "y", "drop": "a"}, "the data is no table: --drop, --target."),
        ({"image_size": 8}, "no folder of images: --image-size."),
        ({"stack": "other"}, "the workers are local: --stack."),
        ({"optimizer": lambda parameters: torch.optim.SGD(parameters, 0.1)}, "sets its own learning rate: --lr."),
    ],
)
def test_what_has_no_effect_is_named(settings, named):
    assert named in " ".join(train(**settings).notes)


def test_an_ordinary_run_is_told_of_nothing():
    assert train(model=linear).notes == ()


class Graph(nn.Linear):
    def __init__(self, layout):
        super().__init__(6, 3)
        self.register_buffer("links", (torch.rand(6, 6) > 0.5).float().to_sparse(layout=layout))

    def forward(self, inputs):
        return super().forward(torch.sparse.mm(self.links, inputs.T).T)


@pytest.mark.filterwarnings("ignore:Sparse")
@pytest.mark.parametrize(("scheme", "layout"), list(zip(THREE_WAYS, ["coo", "csr", "coo"], strict=True)))
def test_a_constant_sparse_buffer_trains_and_predicts(scheme, layout):
    def make():
        return Graph(getattr(torch, f"sparse_{layout}"))

    run = train(model=make, scheme=scheme, verify=True, models=2, jobs=6)
    expected = by_hand(make, 0, 3)
    links = expected.pop("links")
    assert_same_weights(weights_of(run)[0], expected)
    assert any("sparse 'links'" in note for note in run.notes)
    assert sgc.load(run.out).module.links.to_dense().equal(links.to_dense())


@pytest.mark.parametrize("seed", range(3))
def test_autocast_is_split_with_no_complaint(seed):
    class Mixed(nn.Sequential):
        def forward(self, inputs):
            with torch.autocast("cpu", dtype=torch.bfloat16):
                return super().forward(inputs)

    def make():
        return Mixed(nn.Linear(6, 8), nn.Tanh(), nn.Linear(8, 3))

    run = train(model=make, scheme="hedged", seed=seed)
    assert not any("solo is exact" in note for note in run.notes)
    assert_same_weights(weights_of(run), weights_of(train(model=make, seed=seed)), 5e-3)


@pytest.mark.parametrize("loss", ["own.py:mean", "own.py:each", "torch.nn.functional:cross_entropy"])
def test_a_loss_from_a_file_may_return_what_an_object_may(loss):
    Path("own.py").write_text(
        "from torch.nn.functional import cross_entropy\n"
        "def mean(output, target): return cross_entropy(output, target)\n"
        "def each(output, target): return cross_entropy(output, target, reduction='none')\n"
    )
    assert_same_weights(weights_of(train(model=linear, loss=loss, scheme="hedged"))[0], by_hand(linear, 0, 3))


def plant():
    Path("planted").touch()


class Plants:
    def __reduce__(self):
        return plant, ()


@pytest.mark.parametrize("zipped", [True, False])
def test_weights_load_from_beside_other_objects_and_none_of_those_is_built(zipped):
    start = linear().state_dict()
    beside = {"best": np.mean([0.8, 0.9]), "curve": np.arange(3.0)}
    if zipped:
        beside |= {"args": argparse.Namespace(lr=1), "seen": collections.defaultdict(list, a=[1]), "x": Plants()}
    torch.save({"state_dict": start, **beside}, "start.pt", _use_new_zipfile_serialization=zipped)
    assert_same_weights(weights_of(train(model=linear, init="start.pt", lr=0))[0], dict(start), 0)
    assert not Path("planted").exists()


def test_a_metric_with_no_value_is_refused_where_it_would_steer():
    class Tagger(nn.Embedding):
        def forward(self, tokens):
            return super().forward(tokens).transpose(1, 2)

    tokens = np.arange(200).reshape(40, 5) % 6
    with pytest.raises(sgc.InputError, match="the task has no such metric; use loss or accuracy or f1"):
        train(data=(tokens, tokens), model=Tagger(6, 6), validation=0.2, metric="auc")
    one_row = {"data": (np.ones((9, 2)), np.arange(9) / 2), "model": "mlp", "validation": 0.1, "metric": "r2"}
    with pytest.raises(sgc.InputError, match="1 validation rows give it no value"):
        train(**one_row, patience=2)
    assert any("--metric r2 cannot rank" in note for note in train(**one_row, lr=0.01).notes)


def test_an_augmentation_that_crops_is_named_before_the_run():
    images = {"data": (np.ones((20, 1, 16, 16), np.float32), np.arange(20) % 2), "validation": 0.2, "out": "run"}
    crop = {"augment": lambda batch: batch[..., 1:-1, 1:-1]}
    with pytest.raises(sgc.InputError, match="turns samples of shape 1x16x16 into 1x14x14, and model cnn takes one"):
        train(model="cnn", **images, **crop)
    assert not Path("run").exists()
    own = nn.Sequential(nn.Flatten(), nn.Linear(14 * 14, 2))
    assert any("Validation is not augmented" in note for note in train(model=own, **images, **crop).notes)


def test_a_package_from_pip_target_is_imported_by_name(monkeypatch, tmp_path):
    package = Path("vendor/locked")
    package.mkdir(parents=True)
    (package / "__init__.py").write_text(
        "import threading\nfrom torch import nn\nLOCK = threading.Lock()\n"
        "class Net(nn.Linear):\n    def forward(self, x):\n        with LOCK:\n            return super().forward(x)\n"
    )
    Path("vendor/locked-1.0.dist-info").mkdir()
    Path("vendor/locked-1.0.dist-info/RECORD").write_text("locked/__init__.py,,\nlocked-1.0.dist-info/RECORD,,\n")
    monkeypatch.syspath_prepend(tmp_path / "vendor")
    locked = importlib.import_module("locked")
    monkeypatch.setitem(sys.modules, "locked", locked)
    run = train(model=lambda: locked.Net(6, 3))
    assert_same_weights(weights_of(run)[0], by_hand(linear, 0, 3))
