"""`--max-cost` against what the endpoint saw its calls take, and the question before an expensive run."""

import json
import os
import pty
import random
import sys
import time
from pathlib import Path

import pytest

import sgc
from sgc.cli.main import main
from tests.support.endpoint import shorten_timeouts
from tests.support.masters import master, training
from tests.support.mishaps import affected_pids, unlucky
from tests.support.training import as_flags, assert_same_weights, small_run, weights_of

pytestmark = [pytest.mark.usefixtures("quick_workers"), pytest.mark.slow]
USD_PER_SECOND = 2 * 0.0000166667
USD_PER_REQUEST = 0.2e-6
_COMPUTE_ALONE = dict.fromkeys(("data_out_gb", "s3_write", "s3_read", "efs_read_gb", "logs_gb"), 0)


def bill(endpoint):
    return endpoint.billed_seconds * USD_PER_SECOND + len(endpoint.requests) * USD_PER_REQUEST


def spend(endpoint, seconds, **changes):
    settings = small_run(jobs=100_000, prices=_COMPUTE_ALONE, **endpoint.settings) | changes
    run = sgc.train(quiet=True, max_cost=seconds * USD_PER_SECOND, **settings)
    assert run.stopped == "max-cost"
    assert run.jobs > 0
    time.sleep(0.3)  # Calls that nobody listens to run on.
    assert max(bill(endpoint), run.cost_usd) <= seconds * USD_PER_SECOND
    return run


@pytest.mark.parametrize("scheme", ["m-sgc", "solo:steps=1"])
def test_with_no_faults_most_of_a_budget_is_used(endpoint, monkeypatch, scheme):
    shorten_timeouts(monkeypatch)
    endpoint.latency = lambda request: 0.25
    assert spend(endpoint, 15, scheme=scheme, workers=12, models=12).cost_usd > 0.8 * 15 * USD_PER_SECOND


def test_calls_that_would_run_to_the_functions_timeout(endpoint, monkeypatch):
    shorten_timeouts(monkeypatch)
    model = unlucky()

    def hang_one_in_ten(request):
        """The healthy calls between two hangs cost little of the budget, however slow the machine is."""
        if request.get("task", 1) % 10 == 0:
            Path("mishaps", f"sleeps-{request['task']}.due").touch()

    endpoint.fault = hang_one_in_ten
    spend(endpoint, 8, scheme="uncoded", workers=2, **model)
    assert len(affected_pids()) >= 2


def test_connections_that_break_while_the_call_runs_on(endpoint, monkeypatch):
    shorten_timeouts(monkeypatch)
    chance = random.Random(0)
    endpoint.latency = lambda request: 0.2
    endpoint.fault = lambda request: "break" if "task" in request and chance.random() < 0.2 else None
    run = spend(endpoint, 40, scheme="hedged", workers=12)
    assert run.failed_calls > 3
    assert run.cost_usd >= bill(endpoint)


def test_a_budget_that_cold_starts_would_use_up_is_refused_before_any_call(endpoint, capsys):
    assert main(["train", *as_flags(small_run(workers=32, max_cost=0.005, out="run", **endpoint.settings))]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert "starting 32 workers can cost $0.01" in line
    assert endpoint.requests == []
    assert not Path("run").exists()


def test_a_kill_forgets_nothing_of_what_was_spent(endpoint):
    endpoint.latency = lambda request: 0.2
    limit = {"max_cost": 1000 * USD_PER_SECOND, "workers": 8, "jobs": 100_000, "checkpoint_seconds": 1000, "out": "run"}
    with master(training(small_run(**limit, **endpoint.settings)), until=lambda: endpoint.billed_seconds > 15):
        pass
    spent = bill(endpoint)
    endpoint.reset()
    run = sgc.resume("run", quiet=True, max_cost=spent)
    assert (run.stopped, endpoint.requests) == ("max-cost", [])
    assert spent <= run.cost_usd <= limit["max_cost"]
    whole = sgc.resume("run", quiet=True, jobs=40, max_cost=1)
    assert_same_weights(weights_of(whole), weights_of(sgc.train(quiet=True, **small_run(jobs=40))))


@pytest.mark.parametrize(
    ("flags", "answer", "asked", "started"),
    [
        ([], "n", True, False),
        ([], "y", True, True),
        (["--yes"], "n", False, True),
        (["--max-cost", "1000"], "n", False, True),
        (["--price", "lambda_gb_second=0"], "n", False, True),
    ],
)
def test_a_terminal_is_asked_before_an_expensive_run(endpoint, monkeypatch, flags, answer, asked, started):
    ours, theirs = pty.openpty()
    os.write(ours, f"{answer}\n".encode())
    expensive = [] if "--price" in flags else ["--price", "lambda_gb_second=0.1"]
    with open(theirs) as keys, open(os.dup(theirs), "w") as screen, monkeypatch.context() as patch:
        patch.setattr(sys, "stdin", keys)
        patch.setattr(sys, "stderr", screen)
        code = main(["train", *as_flags(small_run(jobs=4, out="run", **endpoint.settings)), *expensive, *flags])
        screen.flush()
        shown = os.read(ours, 2**16).decode()
    os.close(ours)
    assert ("Go on?" in shown, code == 0, Path("run").exists()) == (asked, started, started)
    assert any(request["action"] != "ping" for request in endpoint.requests) == started


def test_only_a_terminal_is_asked(endpoint, capsys):
    assert main(["train", "--json", "--price", "lambda_request=1", *as_flags(small_run(**endpoint.settings))]) == 0
    assert json.loads(capsys.readouterr().out)["cost_usd"] > 5


def test_calls_that_were_refused_move_nothing(endpoint, impatient):
    refusals = iter(["throttle"] * 3)
    endpoint.fault = lambda request: next(refusals, None) if "task" in request else None
    one_call = small_run(scheme="solo", models=1, jobs=1, **endpoint.settings)
    refused, plain = (sgc.train(quiet=True, **one_call) for _ in range(2))
    assert refused.failed_calls == 3
    assert refused.bytes_moved == pytest.approx(plain.bytes_moved, abs=50)
