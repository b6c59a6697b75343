"""How a run on Lambda starts its workers, and what it says of their memory."""

import asyncio
import json
import sys
import threading
import time
from pathlib import Path

import numpy as np
import pytest

import sgc
from sgc.engine import strategy
from sgc.errors import InputError
from sgc.fleets.aws import early_start
from sgc.reporting.console import ConsoleReporter
from sgc.runs.event_log import read_events
from sgc.runs.folder import RunFolder
from tests.support.endpoint import Endpoint
from tests.support.training import assert_same_weights, small_run, weights_of
from tests.support.workers import StartsSlowly

pytestmark = pytest.mark.usefixtures("quick_workers")


def four_models(**changes):
    return small_run(model="mlp", scheme="solo", workers=4, fleet="lambda", quiet=True, out="run") | changes


def actions(endpoint):
    return [request["action"] for request in endpoint.requests]


def test_after_a_short_upload_the_segments_go_straight_to_cold_workers(stack_workers, monkeypatch):
    monkeypatch.setattr(early_start, "LONG_UPLOAD_SECONDS", 60)
    run = sgc.train(**four_models())
    assert actions(stack_workers) == ["ping", *["segment"] * 4]
    assert run.invocations == 5
    assert_same_weights(weights_of(run), weights_of(sgc.train(**four_models(fleet="local", out=None))))


def test_workers_start_during_a_long_upload_and_each_begins_once_it_is_ready(stack_workers, monkeypatch):
    """The upload ends only once all four are starting. Three of them stay so until a segment has come.

    A ping is counted when it ends, so the segments wait for those three.
    """
    monkeypatch.setattr(early_start, "LONG_UPLOAD_SECONDS", 0.01)
    upload = strategy.upload_each
    has_a_segment = threading.Event()
    first_ready = threading.Lock()
    run_call = stack_workers.run
    seen_then = []
    late_responses = []
    all_are_ready = threading.Event()

    def long_upload(*arguments):
        until = time.monotonic() + 30
        while actions(stack_workers).count("ping") < 5 and time.monotonic() < until:
            time.sleep(0.01)
        upload(*arguments)

    async def start_slowly(payload):
        request = json.loads(payload)
        if request["action"] == "segment" and not has_a_segment.is_set():
            await asyncio.sleep(0.3)
            seen_then.extend(actions(stack_workers))
            has_a_segment.set()
        elif "hold_seconds" in request and not first_ready.acquire(blocking=False):
            await asyncio.to_thread(has_a_segment.wait, 30)
            late_responses.append(await run_call(payload))
            if len(late_responses) == 3:
                all_are_ready.set()
            return late_responses[-1]
        if request["action"] == "segment":
            await asyncio.to_thread(all_are_ready.wait, 30)
        return await run_call(payload)

    monkeypatch.setattr(strategy, "upload_each", long_upload)
    monkeypatch.setattr(stack_workers, "run", start_slowly)
    run = sgc.train(**four_models())
    assert seen_then == [*["ping"] * 5, "segment"]
    assert (run.jobs, run.failed_calls, run.invocations) == (12, 0, 9)


def test_until_the_user_accepts_the_cost_only_one_worker_is_called(stack_workers, monkeypatch):
    monkeypatch.setattr(early_start, "LONG_UPLOAD_SECONDS", 0)
    monkeypatch.setattr(ConsoleReporter, "approves", lambda *_: time.sleep(0.2))
    with pytest.raises(InputError, match="not started"):
        sgc.train(**four_models())
    assert actions(stack_workers) == ["ping"]


@pytest.mark.slow
def test_a_slow_cold_start_gets_no_backup_and_stays_out_of_the_trace(stack_workers, monkeypatch):
    workers = [StartsSlowly(worker, 5.5) for worker in stack_workers.workers]
    workers[0].is_cold = False
    with Endpoint(workers[::-1], prefers_warm=True) as endpoint:
        monkeypatch.setenv("AWS_ENDPOINT_URL_LAMBDA", endpoint.url)
        run = sgc.train(**four_models(models=2))
    calls = list(read_events(RunFolder.existing("run").event_log, "task"))
    assert max(call["seconds"] for call in calls) > 5.5
    assert run.backups == 0
    assert np.loadtxt("run/trace.csv", delimiter=",", skiprows=1, usecols=3).max() < 5


@pytest.mark.skipif(sys.platform != "linux", reason="the peak comes from /proc")
def test_the_peak_memory_counts_what_a_function_holds(stack_workers):
    def hold(megabytes):
        return len(b"x" * (megabytes * 2**20))

    peaks = []
    for megabytes in (700, 1):
        results = sgc.map(hold, [megabytes], fleet="lambda", quiet=True)
        result = json.loads(Path(results.out, "result.json").read_text())
        peaks.append(result["peak_memory_mb"])
        assert result["cheapest_memory_mb"] >= max(1024, 1.25 * peaks[-1])
        assert f"at most {peaks[-1]:,} of their 2,048 MB" in " ".join(result["notes"])
    assert peaks[0] - peaks[1] == pytest.approx(700, abs=100)
    assert sgc.train(**four_models(fleet="local")).peak_memory_mb is None
