"""A detached master draws the waves of a search by itself."""

import signal
from pathlib import Path

import numpy as np
import pytest

import sgc
from tests.support.detached import another_machine, command
from tests.support.searches import decisions, tpe_search
from tests.support.tables import shops
from tests.support.training import assert_same_weights, weights_of

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("quick_workers")]


@pytest.mark.parametrize("scheme", ["solo:steps=4", "hedged:shards=2"])
def test_a_killed_master_draws_the_same_trials_and_any_machine_extends_them(stack, capsys, scheme):
    Path("scores.py").write_text("def gap(outputs, targets):\n    return (outputs - targets).abs().median()\n")
    settings = tpe_search(scheme=scheme, workers=4, metric="scores.py:gap", direction="minimize", tensorboard=True)
    attached = sgc.train(**settings, out="attached")
    stack.endpoint.latency = lambda request: 0.15 * ("task" in request)
    sgc.train(**settings | {"fleet": None}, detach=True, out="run")
    stack.wait(lambda: stack.record().summary.models > 10)
    stack.function.signal(signal.SIGKILL)
    stack.endpoint.latency = lambda request: 0
    stack.wait_for_end()
    assert decisions(sgc.read("run")) == decisions(attached)
    wanted = {attached.trials[0].number, *attached.blend.trials}
    members = sorted(index for trial in attached.trials if trial.number in wanted for index in trial.models)
    assert command(capsys, "pull", "run")["models"] == [*members, attached.refit]
    assert len(sgc.load("run", "blend").module) == 2 * len(attached.blend.trials)
    assert Path("run/out-of-fold.csv").read_text().count("\n") == 121

    with another_machine():
        command(capsys, "resume", "run", "--detach", "--trials", 13, "--steps", 14)
        stack.wait_for_end()
    command(capsys, "pull", "run", "--all")
    attached = sgc.resume("attached", trials=13, steps=14, quiet=True)
    run = sgc.read("run")
    assert decisions(run) == decisions(attached)
    assert_same_weights(weights_of(run), weights_of(attached), 0 if "solo" in scheme else 1e-4)
    assert len(list(Path("run/tensorboard").glob("*/events*"))) == len(run.models)
    assert stack.bill() <= run.cost_usd


def test_a_detached_random_search_is_extended_and_pulls_its_best_folds(stack, capsys):
    settings = tpe_search(sampler=None, refit=None, halving=None, trials=2)
    sgc.train(**settings | {"fleet": None}, workers=4, detach=True, out="run")
    stack.wait_for_end()
    command(capsys, "resume", "run", "--detach", "--trials", 4)
    stack.wait_for_end()
    whole = sgc.train(**settings | {"trials": 4})
    assert decisions(sgc.read("run")) == decisions(whole)
    assert set(command(capsys, "pull", "run")["models"]) >= set(whole.trials[0].models)
    assert len(sgc.load("run").module) == 2


def test_a_detached_run_searches_refits_and_blends_each_segment(stack, capsys):
    frame = shops()
    frame.to_csv("shops.csv", index=False)
    settings = {"data": "shops.csv", "target": "y", "by": "shop", "folds": 2, "refit": True, "steps": 8, "workers": 4}
    settings |= {"search": {"lr": {"low": 0.001, "high": 0.3}}, "trials": 4, "sampler": "tpe", "quiet": True}
    sgc.train(**settings, detach=True, out="run")
    stack.wait_for_end()
    attached = sgc.train(**settings, fleet="local")
    assert len(command(capsys, "pull", "run")["models"]) < len(attached.models)
    assert [each.trial for each in sgc.read("run").segments] == [each.trial for each in attached.segments]
    assert Path("run/out-of-fold.csv").read_text() == Path(attached.out, "out-of-fold.csv").read_text()
    for model in ("best", "blend"):
        np.testing.assert_allclose(sgc.load("run", model).predict(frame), sgc.load(attached, model).predict(frame))
