"""Local workers that die, hang or exit."""

import signal
import subprocess
import time
from pathlib import Path

import pytest

import sgc
from sgc.fleets import opening
from sgc.fleets.store.request_builder import RequestBuilder
from sgc_worker.wire.protocol import result_key
from tests.support.masters import exit_code, master, training
from tests.support.mishaps import affected_pids, unlucky
from tests.support.training import assert_same_weights, small_run, weights_of

pytestmark = pytest.mark.slow


def is_gone(pid):
    for _ in range(200):
        state = subprocess.run(["ps", "-o", "stat=", "-p", str(pid)], capture_output=True, text=True).stdout.strip()
        if state[:1] in ("", "Z"):
            return True
        time.sleep(0.05)
    return False


@pytest.mark.parametrize(
    ("scheme", "mishaps"), [("solo", ["killed", "exits", "frozen"]), ("m-sgc", ["exits", "sleeps", "in_c"])]
)
def test_a_worker_that_is_lost_is_replaced_and_no_weight_changes(request, monkeypatch, scheme, mishaps):
    monkeypatch.setattr(opening, "cores", lambda: 1)
    run = sgc.train(quiet=True, **small_run(scheme=scheme, call_timeout=1, **unlucky(*mishaps)))
    assert len(affected_pids()) == len(mishaps)
    assert all(map(is_gone, affected_pids()))
    request.getfixturevalue("quick_workers")
    assert_same_weights(weights_of(run), weights_of(sgc.train(quiet=True, **small_run(scheme=scheme, **unlucky()))))


@pytest.mark.parametrize(("number", "code"), [(signal.SIGKILL, -signal.SIGKILL), (signal.SIGINT, 130)])
def test_a_hung_worker_neither_outlives_its_master_nor_holds_it_up(number, code):
    with master(training(small_run(scheme="uncoded", workers=1, **unlucky("in_c"))), until=affected_pids) as process:
        assert exit_code(process, number, 20) == code
    assert all(map(is_gone, affected_pids()))


@pytest.mark.usefixtures("quick_workers")
def test_a_result_that_vanishes_from_the_disk_is_computed_again(monkeypatch):
    for_task = RequestBuilder.for_task
    removed = []

    def after_a_loss(requests, task, checkpoints=(), *, raw):
        request = for_task(requests, task, checkpoints, raw=raw)
        if task.slice and task.id not in removed:
            Path("run/scratch", result_key(request["session"], request["terms"][0].task)).unlink(missing_ok=True)
            removed.append(task.id)
        return request

    expected = sgc.train(quiet=True, **small_run())
    monkeypatch.setattr(RequestBuilder, "for_task", after_a_loss)
    assert_same_weights(weights_of(sgc.train(quiet=True, **small_run(decode="fleet", out="run"))), weights_of(expected))
    assert len(removed) == 12
