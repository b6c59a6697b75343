"""Masters that run out of time, are killed, doubled or late, or keep failing."""

import json
import os
import signal
import time
from pathlib import Path

import pytest

import sgc
from sgc.detached import terms
from sgc.detached.master import serving
from sgc.runs.event_log import read_events
from tests.support import policies, talkative
from tests.support.detached import command, sweep
from tests.support.endpoint import refusal
from tests.support.project import run_sgc
from tests.support.searches import decisions, tpe_search
from tests.support.training import as_flags, assert_same_weights, weights_of

pytestmark = pytest.mark.slow

SWEEPS = {
    "solo": {"scheme": "solo:steps=2", "lr": [0.0003 * 2**power for power in range(9)], "halving": 3, "steps": 180},
    "m-sgc": {"scheme": "m-sgc", "workers": 4, "steps": 50, "optimizer": "sgd"},
}


def slow_down(stack, seconds):
    stack.endpoint.latency = lambda request: seconds * ("task" in request)


def hand_over_kill_and_double(stack, hand_overs):
    function = stack.function
    stack.wait(lambda: function.answers.count("drive") >= 1)
    stack.wait_for_steps()
    function.signal(signal.SIGKILL)
    stack.wait(lambda: "noted drive" in function.answers)
    while "wait" not in function.answers:  # A double that comes just at a hand-over takes the run instead.
        stack.wait_for_steps()
        function.double().join()
    stack.wait(lambda: function.answers.count("drive") >= hand_overs)


@pytest.mark.parametrize("scheme", SWEEPS)
def test_the_built_master_outlives_its_command_and_its_faults(built_stack, capsys, scheme):
    stack = built_stack
    settings = sweep(**SWEEPS[scheme])
    slow_down(stack, 1.5)
    done = run_sgc("train", "--detach", *as_flags({key: settings[key] for key in settings.keys() - {"quiet"}}))
    assert done.returncode == 0, done.stderr
    assert "The run run has started in AWS" in done.stdout, done.stderr
    assert "Cost limit: $0.25" in done.stderr
    hand_over_kill_and_double(stack, 3)
    assert stack.record().state == "running"
    slow_down(stack, 0)
    stack.wait_for_end()

    command(capsys, "pull", "run", "--all")
    result = sgc.read("run")
    assert policies.refused(policies.requests_to(stack.cloud, stack.endpoint)) == []
    assert stack.bill() <= result.cost_usd <= 0.25
    attached = sgc.train(**settings | {"out": "attached", "fleet": "lambda"})
    assert [(each.steps, each.stopped) for each in result.models] == [
        (each.steps, each.stopped) for each in attached.models
    ]
    assert_same_weights(weights_of(result), weights_of(attached), 0 if scheme == "solo" else 1e-5)
    assert len(stack.stored("detached/attempts/")) == (9 if scheme == "solo" else 0)


def test_the_built_master_has_optuna(built_stack):
    settings = tpe_search(workers=2, trials=4, model="tabular")
    sgc.train(**settings | {"fleet": None}, detach=True, out="run")
    built_stack.wait_for_end()
    assert decisions(sgc.read("run")) == decisions(sgc.train(**settings))
    assert policies.refused(policies.requests_to(built_stack.cloud, built_stack.endpoint)) == []


@pytest.mark.parametrize("scheme", SWEEPS)
def test_the_limit_holds_against_the_bill_through_faults(stack, capsys, scheme):
    limit = 0.04  # On a slow machine, the faults alone take most of this.
    stack.function.seconds = 15
    slow_down(stack, 1)
    sgc.train(detach=True, **sweep(**SWEEPS[scheme] | {"steps": 10**5, "halving": None, "workers": 4}, max_cost=limit))
    hand_over_kill_and_double(stack, 2)
    record = stack.wait_for_end()
    result = sgc.read("run")
    assert (result.stopped, record.summary.stopped) == ("max-cost", "max-cost")
    assert limit / 8 < stack.bill() <= result.cost_usd <= limit  # A killed master's reservations count as spent.
    assert "sgc resume run --detach --max-cost" in " ".join(result.notes)
    assert "needs a limit of" in command(capsys, "resume", "run", "--detach", code=2)
    assert command(capsys, "pull", "run")["status"] == "finished"


def test_a_hand_over_of_256_models_moves_no_checkpoint_and_repeats_no_step(stack, capsys):
    stack.function.seconds = 25
    sgc.train(detach=True, **sweep(scheme="solo:steps=1", lr=0.01, models=256, steps=10**4, workers=4))
    stack.wait_for_steps(256)
    before = stack.function.answers.count("drive")
    stack.wait(lambda: stack.function.answers.count("drive") > before)
    stack.wait_for_steps(16)
    moved = [
        call
        for call in stack.cloud.calls
        if call[0] == "master" and ("/results/" in (call[2] or "") or "/states/" in (call[2] or ""))
    ]
    assert {action for _, action, _ in moved} == {"s3:DeleteObject"}

    stack.function.seconds = 900
    stopped = command(capsys, "stop", "run")
    command(capsys, "pull", "run")
    segments = [(event["model"], event["start"]) for event in read_events(Path("run/events.jsonl"), "leg")]
    assert len(segments) == len(set(segments)) == stopped["jobs"]
    assert len(stack.stored("detached/attempts/")) == len({model for model, _ in segments}) == 256


def test_a_hand_over_keeps_the_steps_of_long_segments(stack, capsys):
    stack.function.seconds = 20
    sgc.train(detach=True, **sweep(scheme="solo:steps=1000000", lr=[0.001, 0.01], steps=10**6, validation=0))
    stack.wait(lambda: "drive" in stack.function.answers)
    assert stack.record().steps_saved > 100
    assert "cancelled" not in stack.endpoint.statuses
    command(capsys, "stop", "run")


def test_auto_stays_with_solo_across_a_hand_over(stack, capsys, quick_workers):
    stack.function.seconds = 20
    slow_down(stack, 0.3)
    # With a given time per sample, a busy machine cannot make the steps look worth splitting.
    auto = {"scheme": "auto", "solo": True, "probe_rounds": 3, "seconds_per_sample": 1e-5}
    sgc.train(detach=True, **sweep(**auto, workers=3, steps=10**6, optimizer="sgd"))

    def attempts_under_solo():
        return {request["session"] for request in list(stack.endpoint.requests) if request.get("keep")}

    stack.wait(lambda: len(attempts_under_solo()) >= 2)
    stack.wait_for_steps()
    stopped = command(capsys, "stop", "run")
    computing = {request["session"] for request in stack.endpoint.requests if request["action"] == "compute"}
    assert (stopped["scheme"], len(computing & attempts_under_solo())) == ("solo", 1)
    command(capsys, "pull", "run", "--all")
    steps = stopped["models"][0]["steps"]
    expected = sgc.train(
        **sweep(fleet="local", out="here", scheme="solo", optimizer="sgd", lr=0.001, models=1, steps=steps)
    )
    assert_same_weights(weights_of(sgc.read("run"))[0], weights_of(expected)[0], 1e-4)


def test_a_killed_master_loses_only_the_calls_in_flight(stack, capsys):
    slow_down(stack, 6)
    sgc.train(detach=True, **sweep(lr=[0.001, 0.01, 0.02, 0.05], workers=4, steps=16))

    def segments():
        return [request for request in stack.endpoint.requests if request["action"] == "segment"]

    stack.wait(lambda: len(segments()) >= 8)
    time.sleep(3.5)
    stack.function.signal(signal.SIGKILL)
    slow_down(stack, 0)
    stack.wait_for_end()
    later = [request for request in segments() if request["session"] != segments()[0]["session"]]
    assert len(later) >= 4
    assert all(all(request["checkpoints"]) for request in later)


@pytest.mark.parametrize("scheme", SWEEPS)
def test_a_late_master_changes_nothing(stack, capsys, quick_workers, scheme):
    settings = sweep(**SWEEPS[scheme] | {"steps": 45})
    slow_down(stack, 1)
    sgc.train(detach=True, **settings)
    stack.wait_for_steps(4)
    late = stack.function.signal(signal.SIGSTOP)
    stack.wait(lambda: not stack.record().has_a_master)
    successor = stack.function.double()
    stack.wait_for_steps(6)
    late.signal_runtime(signal.SIGCONT)
    stack.wait(lambda: "wait" in stack.function.answers)
    assert stack.record().attempt == 2
    slow_down(stack, 0)
    successor.join()
    stack.wait_for_end()
    command(capsys, "pull", "run", "--all")
    assert stack.bill() <= sgc.read("run").cost_usd
    expected = sgc.train(**settings | {"fleet": "local", "out": "here"})
    assert_same_weights(weights_of(sgc.read("run")), weights_of(expected), 1e-5)


def die_while_driving():
    from sgc.engine.driver import Driver

    Driver.run = lambda self: os._exit(1)


def test_a_master_that_keeps_dying_ends_the_run_with_the_cause(stack, capsys):
    stack.function.prepare = die_while_driving
    sgc.train(detach=True, **sweep(out="runs/run"))
    assert "Runtime.ExitError" in command(capsys, "attach", "run", code=1)
    assert stack.function.answers.count("Runtime.ExitError") == serving.MOST_FAILURES
    listing = command(capsys, "runs")
    assert [run["status"] for run in listing["runs"]] == ["failed"]
    assert "4 attempts in a row failed" in listing["notes"][0]
    assert command(capsys, "pull", "run")["status"] == command(capsys, "show", "run")["status"] == "failed"
    assert command(capsys, "clean", "--yes")["unpulled_runs"] == ["run"]

    stack.function.prepare = None
    sgc.resume("run", quiet=True, detach=True)
    assert stack.wait_for_end().steps_saved == 36


def hang_while_driving():
    from sgc.engine.driver import Driver

    Driver.run = lambda self: time.sleep(3600)


def test_a_master_that_hangs_is_ended_within_the_limit(stack, monkeypatch):
    limit = 0.0025
    monkeypatch.setattr(terms, "require_a_start", lambda *arguments: None)
    stack.function.prepare = hang_while_driving
    sgc.train(detach=True, **sweep(max_cost=limit))
    assert "the cost limit was reached" in stack.wait_for_end(state="failed").cause
    assert limit / 2 < stack.bill() <= limit


def test_a_master_that_cannot_start_ends_the_run_with_the_cause(stack, capsys):
    error = {"errorType": "Runtime.ImportModuleError", "errorMessage": "No module named 'zstandard'"}
    stack.function.fault = lambda event: json.dumps(error).encode()
    sgc.train(detach=True, **sweep(out="runs/run"))
    stack.wait_for_end(state="failed")
    (listed,) = command(capsys, "runs")["runs"]
    assert listed["status"] == "failed"
    assert "No module named 'zstandard'" in listed["cause"]
    assert len(stack.function.events) == 4

    stack.function.fault = lambda event: None
    assert sgc.resume("run", quiet=True).jobs == 36


@pytest.mark.parametrize(
    ("fault", "attempts", "words"),
    [("models", 1, "every model failed"), ("denied", 1, "AccessDenied"), ("outage", 4, "Lambda failed for")],
)
def test_only_an_outage_is_tried_again(stack, capsys, fault, attempts, words):
    settings = {"model": f"{talkative.__file__}:Talks", "args": {"how": "fails"}} if fault == "models" else {}
    refused = {"denied": lambda: refusal(403, "AccessDeniedException"), "outage": lambda: "server"}.get(fault, tuple)
    stack.endpoint.fault = lambda request: (
        refused() if stack.endpoint.keys[-1] == "master" and fault != "models" else None
    )
    sgc.train(detach=True, **sweep(outage_wait=2, **settings))
    record = stack.wait_for_end(state="failed")
    assert record.attempt == attempts, record.cause
    assert words in record.cause, record.cause
