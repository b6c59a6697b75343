"""A kind of work that the product knows nothing of gets all that the engine offers. Gauss's formula checks its sums."""

import random
from pathlib import Path

import pytest

import sgc
from sgc.cli.main import main
from sgc.commands.resume import resume_run
from sgc.commands.train import start_run
from sgc.reporting.console import ConsoleReporter
from sgc.sweeps.expansion import load_config
from tests.support import toy_kind, toy_trainable
from tests.support.endpoint import FAULTS
from tests.support.toy_kind import Sums

pytestmark = pytest.mark.usefixtures("quick_workers", "impatient")
FACTORS = [3.0, 1.0, 2.0]


def start(**settings):
    usual = {"lr": FACTORS, "steps": 40, "scheme": "solo:steps=5", "workers": 4, "out": "run", "yes": True}
    return start_run(load_config(None, usual | settings), ConsoleReporter(), kind=Sums())


def resume(**changes):
    return resume_run("run", changes, ConsoleReporter(), kind=Sums())


def assert_summed(run, steps):
    assert [(model.steps, model.loss) for model in run.models] == [
        (steps, each * steps * (steps + 1) / 2) for each in FACTORS
    ]


def test_the_toy_has_under_60_lines():
    assert sum(len(Path(half.__file__).read_text().splitlines()) for half in (toy_kind, toy_trainable)) < 60


def test_on_the_local_fleet_it_is_ranked_logged_and_resumed(capsys):
    run = start(fleet="local")
    assert_summed(run, 40)
    assert [trial.number for trial in run.trials] == [1, 2, 0]
    assert_summed(resume(steps=55), 55)
    assert_summed(sgc.read("run"), 55)

    capsys.readouterr()
    assert main(["logs", "run", "--model", "0"]) == 0
    logged = capsys.readouterr().out
    assert [logged.count(f"adding from {step}\n") for step in range(0, 55, 5)] == [1] * 11


def test_it_runs_under_solo_whatever_the_default_scheme_is():
    run = start(fleet="local", scheme=None)
    assert run.scheme == "solo"
    assert_summed(run, 40)


def test_tpe_draws_its_later_trials():
    run = start(fleet="local", lr=None, search={"lr": {"low": 1.0, "high": 9.0}}, sampler="tpe", trials=6)
    assert len(run.models) == 6
    assert [model.loss for model in run.models] == pytest.approx([820 * model.swept["lr"] for model in run.models])


def test_on_a_faulty_endpoint_it_gets_retries_and_backups(endpoint):
    chance = random.Random(0)
    passing = [fault for fault in FAULTS if fault not in ("hang", "crash")]

    def fault(request):
        if request["action"] != "segment":
            return None
        if request["task"] == 2:
            return "hang"
        return chance.choice(passing) if chance.random() < 0.3 else None

    endpoint.fault = fault
    run = start(**endpoint.settings)
    assert_summed(run, 40)
    assert run.backups >= 1
    assert run.failed_calls >= 3


def test_it_stops_within_its_budget_and_a_resume_repeats_no_step(endpoint):
    endpoint.latency = lambda request: 0.05 * (request["action"] == "segment")
    stopped = start(steps=2000, max_cost=0.0025, **endpoint.settings)
    reached = [model.steps for model in stopped.models]
    assert stopped.stopped == "max-cost"
    assert 0 < min(reached) <= max(reached) < 2000
    assert stopped.cost_usd <= 0.0025

    endpoint.reset()
    steps = max(reached) + 10
    assert_summed(resume(steps=steps, max_cost=1.0), steps)
    segments = [request for request in endpoint.requests if request["action"] == "segment"]
    assert min(request["stops"][0] for request in segments) > min(reached)
