"""The user's code and objects on the lambda fleet."""

import copy
import itertools
import json
import random
from pathlib import Path

import pytest
import safetensors.torch
import torch
from torch import nn

import sgc
from tests.support import features
from tests.support.endpoint import FAULTS, shorten_timeouts
from tests.support.training import assert_same_weights, make_data, small_run, tensors_of

pytestmark = pytest.mark.slow


@pytest.mark.usefixtures("impatient")
@pytest.mark.parametrize(("scheme", "decode"), [("gc:s=1", "master"), ("hedged:shards=3", "fleet")])
def test_an_own_loop_matches_backward_with_a_fifth_of_all_calls_failing(endpoint, monkeypatch, scheme, decode):
    shorten_timeouts(monkeypatch)
    chance = random.Random(0)
    kinds = itertools.cycle(FAULTS)
    injected = []
    endpoint.fault = lambda request: (injected.append(next(kinds)) or injected[-1]) if chance.random() < 0.2 else None
    x, y = tensors_of(make_data())
    model = features.plain()
    twin = copy.deepcopy(model)
    loss = nn.CrossEntropyLoss()

    def loop(model, backward):
        torch.manual_seed(1)
        optimizer = torch.optim.RMSprop(model.parameters(), 0.01)
        schedule = torch.optim.lr_scheduler.StepLR(optimizer, 4, 0.5)
        values = []
        for _ in range(4):
            for rows in torch.randperm(90).split(28):
                optimizer.zero_grad()
                values.append(backward(rows))
                optimizer.step()
                schedule.step()
        return values

    def plain(rows):
        value = loss(twin(x[rows]), y[rows])
        value.backward()
        return value.item()

    settings = {"scheme": scheme, "decode": decode, "workers": 6, "call_timeout": 1, **endpoint.settings}
    with sgc.connect(model, loss, (x, y), quiet=True, **settings) as fleet:
        assert loop(model, fleet.backward) == pytest.approx(loop(twin, plain), rel=1e-4)
    assert_same_weights(model.state_dict(), twin.state_dict(), 1e-4)
    assert set(injected) == set(FAULTS)
    assert not list(endpoint.store.glob("runs/*/weights/*"))


@pytest.mark.parametrize("scheme", ["hedged", "solo"])
def test_one_worker_names_what_the_second_model_lacks_before_any_other_is_called(endpoint, scheme):
    lines = [
        "import os, torch",
        "class Late(torch.nn.Linear):",
        "    def forward(self, inputs):",
        "        if 'SGC_STORE' in os.environ: import not_in_the_layer",
        "        return super().forward(inputs)",
        "def late(): return Late(6, 3)",
        "def sound(): return torch.nn.Linear(6, 3)",
    ]
    Path("own.py").write_text("\n".join(lines))
    with pytest.raises(
        sgc.RunError, match=r"own.py, line 4 .* 'not_in_the_layer'; install the package here, and name it with packages"
    ):
        sgc.train(quiet=True, **small_run(model=["own.py:sound", "own.py:late"], scheme=scheme, **endpoint.settings))
    assert [request["action"] for request in endpoint.requests if request["action"] != "ping"] == ["warm"]


def test_another_python_is_named_first_but_only_where_it_matters(endpoint, monkeypatch):
    run_on_a_worker = endpoint.run

    async def in_the_future(payload):
        body = await run_on_a_worker(payload)
        return json.dumps(json.loads(body) | {"python": "3.99"}).encode() if b'"ping"' in payload else body

    monkeypatch.setattr(endpoint, "run", in_the_future)
    with pytest.raises(sgc.InputError, match=r"the workers run 3.99, so they cannot load the code of model; .*FILE.py"):
        sgc.train(quiet=True, **small_run(model=lambda: features.plain(), out="run", **endpoint.settings))
    assert [request["action"] for request in endpoint.requests] == ["ping"]
    assert not Path("run").exists()
    assert sgc.train(
        quiet=True, **small_run(model=features.plain(), loss=nn.MultiMarginLoss(), **endpoint.settings)
    ).jobs


def tuned():
    return nn.Sequential(
        nn.Linear(6, 500).requires_grad_(False), nn.Linear(500, 500).requires_grad_(False), nn.Linear(500, 3)
    )


@pytest.mark.parametrize(("scheme", "given"), [("hedged:shards=2", "init"), ("solo:steps=1", "module")])
def test_frozen_weights_go_up_once_for_a_whole_sweep(s3_endpoint, scheme, given):
    model = tuned()
    safetensors.torch.save_file(model.state_dict(), "start.safetensors")
    settings = {"model": tuned, "init": "start.safetensors"} if given == "init" else {"model": model}
    settings |= {"lr": [0.001, 0.002, 0.003], "models": 3, "jobs": 6, "validation": 0.1, "eval_every": 1}
    settings = small_run(scheme=scheme, decode="master", workers=2, **settings | s3_endpoint.settings)
    relay = s3_endpoint.relay
    sgc.train(quiet=True, **settings)
    assert 1.0e6 < relay.up.bytes < 1.4e6
    assert relay.down.bytes < 0.3e6
    sgc.train(quiet=True, **settings)
    assert relay.up.bytes < 1.8e6, "a second sweep finds them there"
