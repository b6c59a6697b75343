"""A map and a study whose master runs in AWS."""

import signal
import time
from pathlib import Path

import optuna
import pytest

import sgc
from sgc.cli.main import main
from tests.support import policies
from tests.support.detached import another_machine, command
from tests.support.endpoint import fail_half
from tests.support.objectives import course_of
from tests.support.users_functions import FILE, long_walk, noisy, noisy_curve, write_items

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("quick_workers")]


def test_a_study_outlives_faults_and_reaches_its_storage_when_it_is_pulled(stack, capsys):
    expected = optuna.create_study()
    sgc.optimize(expected, noisy_curve, 24, wave=6, fleet="local")

    fail_half(stack.endpoint)
    stack.endpoint.latency = lambda request: 0.5 * ("task" in request)
    study = optuna.create_study(storage="sqlite:///s.db", study_name="s")
    started = sgc.optimize(study, noisy_curve, 24, wave=6, detach=True, out="run", call_timeout=10, workers=16)
    assert (started.status, study.trials) == ("running", [])
    with pytest.raises(sgc.RunError, match=r"sgc\.read"):
        started[0]
    stack.wait_for_steps()
    stack.function.signal(signal.SIGKILL)
    assert command(capsys, "attach", "run")["best_value"] == expected.best_value
    assert "noted drive" in stack.function.answers

    for _ in range(2):
        command(capsys, "pull", "run")
        assert course_of(study) == course_of(expected)
    assert policies.refused(policies.requests_to(stack.cloud, stack.endpoint)) == []


def test_another_machine_reads_and_pulls_a_map(stack, capsys):
    def talks(item):
        print("at", item)
        (sgc.output_dir() / "item.txt").write_text(str(item))
        return noisy(item)

    fail_half(stack.endpoint)
    sgc.map(talks, range(30), detach=True, out="runs/talks", workers=16, call_timeout=10)
    stack.wait_for_end("talks")
    expected = sgc.map(talks, range(30), fleet="local")
    with another_machine():
        (listed,) = command(capsys, "runs")["runs"]
        assert (listed["status"], listed["steps"]) == ("finished", 30)
        assert sgc.read("talks") == expected
        assert command(capsys, "logs", "talks", "--item", 7)["text"] == "at 7"
        assert list(Path().iterdir()) == []
        command(capsys, "pull", "talks")
        assert Path("runs/talks/outputs/item-7/item.txt").read_text() == "7"
        assert main(["report", "talks"]) == 0


@pytest.mark.parametrize("goes_on", [["--detach"], []], ids=["detached", "attached"])
def test_a_stopped_loop_goes_on_from_its_checkpoint(stack, capsys, goes_on):
    flags = ["--detach", "--out", "run", "--call-timeout", 4]
    command(capsys, "map", f"{FILE}:long_walk", write_items([1, 120]), *flags)
    stack.wait(lambda: sum("task" in request for request in stack.endpoint.requests) > 3)
    assert command(capsys, "stop", "run")["ended"] == 1

    stack.endpoint.requests.clear()
    command(capsys, "resume", "run", *goes_on)
    if goes_on:
        stack.wait_for_end()
        command(capsys, "pull", "run")
    assert all(request["checkpoints"] != [None] for request in stack.endpoint.requests if "task" in request)
    assert sgc.read("run") == sgc.map(long_walk, [1, 120], fleet="local")
    assert len(Path("run/results.jsonl").read_text().splitlines()) == 2


def test_a_hand_over_repeats_no_item(stack):
    stack.function.seconds = 15
    stack.endpoint.latency = lambda request: 1.0 * ("task" in request)
    sgc.optimize(optuna.create_study(), noisy_curve, 20, wave=1, detach=True, out="run", call_timeout=4, backups=False)
    stack.wait_for_end()
    assert stack.function.answers.count("drive") >= 1
    assert sum("task" in request for request in stack.endpoint.requests) == 20


def test_the_limit_holds_against_the_bill(stack):
    sgc.map(time.sleep, [1] * 1000, detach=True, out="run", max_cost=0.018, workers=2, errors="return")
    stack.wait_for_end()
    result = sgc.read("run")
    assert (result.status, result[0]) == ("unfinished", None)
    assert stack.bill() <= result.cost_usd <= 0.018
