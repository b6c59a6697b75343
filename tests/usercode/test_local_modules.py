"""Models of several files or from a package, and what they may reach for."""

import re
import shutil
import sys
import zipfile
from pathlib import Path

import numpy as np
import pytest
import safetensors.torch
import torch

import sgc
from sgc.usercode import local_modules
from tests.support import features
from tests.support.projects import with_relu, write_project
from tests.support.training import THREE_WAYS, assert_same_weights, by_hand, small_run, weights_of

pytestmark = pytest.mark.usefixtures("quick_workers")


def train(**changes):
    return sgc.train(quiet=True, **small_run(**{"models": 2, "jobs": 8} | changes))


@pytest.mark.parametrize("scheme", THREE_WAYS)
def test_two_projects_with_modules_of_the_same_names_train_side_by_side(scheme):
    models = [write_project("one"), write_project("two", blocks="from torch.nn import ReLU as Act")]
    run = train(model=models, scheme=scheme)
    assert_same_weights(weights_of(run), [by_hand(features.plain, 0, 4), by_hand(with_relu, 1, 4)])
    assert not {"blocks", "parts"} & sys.modules.keys()


def test_only_the_modules_that_it_imports_are_taken_and_the_run_needs_no_more():
    run = train(model=write_project(), out="run")
    (bundle,) = Path("run/code").iterdir()
    taken = ["blocks.py", "net.py", "parts/__init__.py", "parts/late.py", "parts/sizes.py"]
    assert zipfile.ZipFile(bundle).namelist() == taken
    write_project(blocks="from torch.nn import ReLU as Act")
    with pytest.raises(sgc.InputError, match="a module that its code imports has changed"):
        sgc.resume("run", jobs=10)
    shutil.rmtree("project")
    inputs = torch.randn(5, 6)
    expected = features.plain()
    expected.load_state_dict(weights_of(run)[1])
    np.testing.assert_allclose(sgc.load("run", 1).predict_proba(inputs), expected(inputs).softmax(1).detach(), 1e-5)


@pytest.mark.parametrize(
    ("lines", "taken"),
    [
        ("UP = Path(__file__).parents[1]\nsys.path.insert(0, str(UP / 'lib'))\nfrom blocks import Act", ["blocks.py"]),
        ("sys.path.append(os.path.join(os.path.dirname(__file__), '..', 'lib'))\nfrom far import Act", ["far.py"]),
        ("Act = importlib.import_module('zoo.tanh').Act", ["zoo/__init__.py", "zoo/tanh.py"]),
        ("Act = importlib.import_module('.tanh', package='zoo').Act", ["zoo/__init__.py", "zoo/tanh.py"]),
        (
            "name = 'nn'\nimportlib.import_module('.' + name, 'torch')\nfrom zoo import *\nAct = tanh.Act",
            ["zoo/__init__.py", "zoo/tanh.py"],
        ),
        (
            "name = 'tanh'\nAct = importlib.import_module(f'zoo.{name}').Act",
            ["zoo/__init__.py", "zoo/relu.py", "zoo/tanh.py"],
        ),
    ],
)
def test_other_ways_to_import(lines, taken, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    tanh, relu = (f"from torch.nn import {name} as Act" for name in ("Tanh", "ReLU"))
    net = f"import importlib, os, sys\nfrom pathlib import Path\nfrom torch import nn\n{lines}\n"
    net += "class Nets:\n    @staticmethod\n    def make():\n"
    net += "        return nn.Sequential(nn.Linear(6, 8), Act(), nn.Linear(8, 3))"
    write_project("lib", blocks=tanh, far=tanh)
    write_project(net=net, blocks=relu, **{"zoo/__init__": "__all__ = ['tanh']", "zoo/tanh": tanh, "zoo/relu": relu})
    run = train(model="project/net.py:Nets.make", out="run")
    assert_same_weights(weights_of(run)[0], by_hand(features.plain, 0, 4))
    assert zipfile.ZipFile(*Path("run/code").iterdir()).namelist() == sorted(["net.py", *taken])


def test_a_model_and_its_loss_share_their_modules():
    loss = "import blocks, net\nfrom torch.nn.functional import cross_entropy\n"
    loss += "def loss(output, target):\n    assert blocks.BUILT\n"
    loss += "    return cross_entropy(output, target, reduction='sum'), len(target)"
    blocks = "from torch import nn\nBUILT = set()\ndef Act():\n    BUILT.add(1)\n    return nn.Tanh()"
    model = write_project(blocks=blocks, judge=loss)
    assert_same_weights(weights_of(train(model=model, loss="project/judge.py:loss"))[0], by_hand(features.plain, 0, 4))


def test_a_package_by_its_dotted_name_local_or_installed(monkeypatch):
    write_project("top/mine", __init__="", net="from mine.inner import make", inner="from .far import make")
    Path("top/mine/far.py").write_text("from helper import plain as make")
    shutil.copy(features.__file__, "top/helper.py")
    monkeypatch.chdir("top")
    tables = [{"model": "mine.net:make"}, {"model": "torch.nn:Linear", "args": {"in_features": 6, "out_features": 3}}]
    run = train(model=tables, jobs=6)
    monkeypatch.chdir("..")
    found = weights_of(sgc.resume(run.out, quiet=True, jobs=8))
    assert_same_weights(found, [by_hand(features.plain, 0, 4), by_hand(lambda: torch.nn.Linear(6, 3), 1, 4)])
    assert isinstance(sgc.load(run.out, 1).module, torch.nn.Linear)


READS = (
    "import torch, safetensors.torch, pathlib\ndef make():\n    model = torch.nn.Linear(6, 3)\n    {}\n    return model"
)


@pytest.mark.parametrize("scheme", THREE_WAYS)
def test_a_factory_that_loads_a_local_file_is_refused_on_lambda_and_init_does_the_same(scheme, endpoint):
    start = torch.nn.Linear(6, 3).state_dict()
    torch.save(start, "start.pt")
    Path("loads.py").write_text(READS.format("model.load_state_dict(torch.load('start.pt'))"))
    with pytest.raises(sgc.InputError, match=r"loads.py, line 4, reads .*start.pt.*give weights with init"):
        train(model="loads.py:make", scheme=scheme, out="run", **endpoint.settings)
    assert not Path("run").exists()
    Path("loads.py").write_text(READS.format("pass"))

    def loaded():
        model = torch.nn.Linear(6, 3)
        model.load_state_dict(start)
        return model

    run = train(model="loads.py:make", scheme=scheme, init="start.pt")
    assert_same_weights(weights_of(run), [by_hand(loaded, index, 4) for index in range(2)])


def test_the_local_fleet_names_a_file_that_lambda_would_lack(fresh_workers):
    safetensors.torch.save_file({"a": torch.ones(1)}, "start")
    Path("own.py").write_text(READS.format("safetensors.torch.load_file('start')"))
    said = " ".join(train(model="own.py:make").notes)
    assert re.search("line 4, reads .*start as it is built, which workers on Lambda lack", said)


@pytest.mark.parametrize(
    ("line", "error", "words"),
    [
        ("pathlib.Path(__file__).with_name('start').read_bytes()", sgc.InputError, "reads start, and workers get only"),
        ("assert pathlib.Path('start').exists()", sgc.RunError, "line 4 of the model's code: AssertionError"),
        ("__import__('NEIGHBOUR'.lower())", sgc.InputError, "named in an import statement"),
        ("import neighbour", sgc.InputError, "fails at line 1 of neighbour.py: ZeroDivisionError"),
    ],
)
def test_the_local_fleet_hides_no_other_lack(line, error, words):
    safetensors.torch.save_file({"a": torch.ones(1)}, "start")
    Path("neighbour.py").write_text("1 / 0")
    Path("own.py").write_text(READS.format(line))
    with pytest.raises(error, match=words):
        train(model="own.py:make")


def test_it_names_a_file_that_is_read_later():
    path = Path("table").absolute()
    path.touch()
    Path("own.py").write_text(READS.format(f"model.register_forward_hook(lambda *_: open('{path}').close())"))
    notes = " ".join(train(model="own.py:make").notes)
    assert f"reads {path} as it runs" in notes


def test_too_much_code_is_refused(monkeypatch):
    monkeypatch.setattr(local_modules, "_MAX_BYTES", 2**20)
    with pytest.raises(sgc.InputError, match="or 1 MiB of them; install the larger part"):
        train(model=write_project(blocks="#" * 2**20))
