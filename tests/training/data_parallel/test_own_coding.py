"""A user's code or scheme trains to the weights of a plain loop."""

import functools
import json
import os
import random
import shutil
from pathlib import Path

import pytest
import torch
from torch import nn
from torch.nn import functional

import sgc
from sgc import api
from sgc.cli.main import main
from sgc.coding import checks
from tests.support import features, own_coding
from tests.support.endpoint import FAULTS, shorten_timeouts
from tests.support.project import ROOT
from tests.support.training import as_flags, assert_same_weights, by_hand, make_data, small_run, tensors_of, weights_of

EXAMPLES = ROOT / "examples" / "coding"
BINARY = f"{EXAMPLES}/binary.py:binary"
RETRY = f"{EXAMPLES}/retry.py:Retry"

pytestmark = pytest.mark.usefixtures("quick_workers")


def assert_as_plain_loops(run, steps):
    assert_same_weights(weights_of(run), [by_hand(features.plain, index, steps) for index in range(4)])


def test_each_example_has_under_fifty_lines():
    assert [len(path.read_text().splitlines()) < 50 for path in EXAMPLES.glob("*.py")] == [True, True]


@pytest.mark.parametrize(
    "settings",
    [
        {"scheme": "gc:s=2", "code": BINARY, "workers": 7},
        {"scheme": f"{RETRY}:s=1"},
        pytest.param(
            {"scheme": f"{RETRY}:s=2", "code": BINARY, "workers": 7, "decode": "fleet"}, marks=pytest.mark.slow
        ),
        pytest.param({"scheme": f"{RETRY}:s=0", "close": "paper"}, marks=pytest.mark.slow),
        pytest.param({"scheme": "m-sgc:lambda=2", "code": BINARY, "workers": 7}, marks=pytest.mark.slow),
    ],
    ids=["code", "scheme", "both", "paper", "m-sgc"],
)
def test_the_examples_are_exact_on_a_faulty_endpoint(endpoint, monkeypatch, settings):
    shorten_timeouts(monkeypatch)
    draws = random.Random(0)
    endpoint.fault = lambda request: draws.choice(FAULTS) if "task" in request and draws.random() < 0.25 else None
    run = sgc.train(quiet=True, **small_run(jobs=16, verify=True, call_timeout=2, **settings) | endpoint.settings)
    assert run.failed_calls > 5
    assert run.max_gradient_error < 1e-5
    assert_as_plain_loops(run, 4)


@pytest.mark.parametrize(
    "settings",
    [
        {"scheme": "gc:s=1", "code": own_coding.Halves, "workers": 3},
        {"scheme": "sr-sgc:B=1,W=2,lambda=3", "code": own_coding.random_cyclic},
        {"scheme": "gc:s=1", "code": torch.tensor([[0, 0], [3e30, 0], [0, 1e-30], [1, -1], [1, 1]]), "workers": 5},
        {"scheme": own_coding.SkipsLate},
    ],
    ids=["own decoding", "random", "odd rows", "a scheme that stops assigning"],
)
def test_objects_train_exactly(settings):
    run = sgc.train(quiet=True, latencies="gilbert-elliott:p_n=0.3", **small_run(jobs=16, **settings))
    assert_as_plain_loops(run, 4)


@pytest.mark.parametrize(
    ("code", "message"),
    [(own_coding.WrongHalves, "does not give the sum"), ([[1, 0], [1, 0], [1, 0]], "cannot decode")],
)
@pytest.mark.parametrize("decode", ["master", "fleet"])
def test_a_fault_that_the_check_overlooks_changes_no_gradient(monkeypatch, code, message, decode):
    monkeypatch.setattr(checks.PatternSearch, "breach", lambda *_: None)
    model = features.plain()
    data = tensors_of(make_data())
    settings = {"scheme": "gc:s=1", "code": code, "workers": 3, "fleet": "local", "decode": decode}
    with sgc.connect(model, functional.cross_entropy, data, **settings) as workers:

        def ask_until_it_fails():
            while True:
                model.zero_grad()
                workers.backward(slice(20))
                expected = torch.autograd.grad(
                    functional.cross_entropy(model(data[0][:20]), data[1][:20]), [*model.parameters()]
                )
                torch.testing.assert_close([each.grad for each in model.parameters()], list(expected))

        with pytest.raises(sgc.SgcError, match=message):
            ask_until_it_fails()
    assert all(each.grad is None for each in model.parameters())


def test_a_scheme_that_raises_during_a_run_loses_nothing():
    with pytest.raises(sgc.RunError, match=r"line \d+ of own_coding.py: KeyError.*sgc resume"):
        sgc.train(quiet=True, **small_run(jobs=40, scheme=own_coding.BreaksLate, out="run"))
    assert 0 < sgc.read("run").jobs <= 30
    assert_as_plain_loops(sgc.resume("run", scheme="gc", quiet=True), 10)


def test_a_run_resumes_from_another_folder_and_is_reported_without_its_files(capsys):
    shutil.copytree(EXAMPLES, "mine")
    run = sgc.train(quiet=True, **small_run(scheme="mine/retry.py:Retry:s=2", code="mine/binary.py:binary", out="run"))
    assert run.scheme == "mine/retry.py:Retry:s=2"
    Path("elsewhere").mkdir()
    os.chdir("elsewhere")
    assert_as_plain_loops(sgc.resume("../run", steps=5, quiet=True), 5)
    assert main(["resume", "../run", "--steps", "6", "--detach"]) == 2
    assert "only the built-in" in capsys.readouterr().err
    shutil.rmtree("../mine")
    assert [main([command, "../run"]) for command in ("show", "report", "resume")] == [0, 0, 2]


def test_a_new_process_gives_its_objects_again(monkeypatch):
    scheme = functools.partial(own_coding.Plain, s=2)
    sgc.train(quiet=True, **small_run(scheme=scheme, code=own_coding.random_cyclic, out="run"))
    assert sgc.resume("run", steps=4, quiet=True).scheme == "<Plain>:s=2"
    monkeypatch.setattr(api, "_recent", {})
    with pytest.raises(sgc.InputError, match=r"the code <random_cyclic> is a Python object.*code=\.\.\."):
        sgc.resume("run", steps=5)
    run = sgc.resume("run", steps=5, scheme=own_coding.Plain, code=own_coding.random_cyclic, quiet=True)
    assert run.scheme == "<Plain>:s=2"
    assert_as_plain_loops(run, 5)


def test_connect_takes_a_scheme_with_a_delay():
    x, y = tensors_of(make_data())
    models = [nn.Linear(6, 3), nn.Linear(6, 3)]
    scheme = functools.partial(own_coding.MyMultiplexed, B=1, W=2, lam=2)
    settings = {"scheme": scheme, "code": BINARY, "workers": 5, "latencies": "gilbert-elliott:p_n=0.4"}
    with sgc.connect(models, functional.cross_entropy, (x, y), **settings) as workers:
        workers.backward(slice(60))
    for model in models:
        (expected,) = torch.autograd.grad(functional.cross_entropy(model(x[:60]), y[:60]), model.weight)
        torch.testing.assert_close(model.weight.grad, expected)


def test_the_examples_stand_beside_the_papers_schemes_in_a_comparison(capsys):
    flags = as_flags(small_run(workers=4, jobs=4, scheme=RETRY, code=BINARY, out="all", repeats=1))
    assert main(["compare", *flags, "--json"]) == 0
    rows = [(row["scheme"].split(":")[0], row["code"]) for row in json.loads(capsys.readouterr().out)["schemes"]]
    coded = [
        (name, code) for name in ("gc", "sr-sgc", "m-sgc", RETRY.split(":")[0]) for code in ("groups", "cyclic", BINARY)
    ]
    assert rows == [("uncoded", None), *coded[:9], ("hedged", None), *coded[9:]]
    assert main(["report", "all"]) == 0
    assert f"{RETRY} --code {BINARY}" in Path("all/report.html").read_text()
