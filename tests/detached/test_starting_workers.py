"""A launch starts the workers, and the first master waits for them."""

import asyncio
import json

import pytest

import sgc
from sgc.fleets.aws.detached_fleet import DetachedFleet
from tests.support.detached import sweep

pytestmark = pytest.mark.slow


def start_slowly(stack, monkeypatch, seconds, is_ready):
    """The first worker reports a start of `seconds`. The others respond to their pings once `is_ready` says so."""
    call_worker = stack.endpoint.run
    answered = []

    async def run(payload):
        request = json.loads(payload)
        body = await call_worker(payload)
        if request.get("lists_packages"):
            return json.dumps(json.loads(body) | {"start_seconds": seconds}).encode()
        if request["action"] == "ping":
            await asyncio.to_thread(stack.wait, is_ready)
        answered.append(request["action"])
        return body

    monkeypatch.setattr(stack.endpoint, "run", run)
    return answered


def marks(stack):
    return [key for key in stack.stored() if key.endswith("/starting")]


def test_the_first_tasks_wait_for_the_workers_that_the_launch_has_started(stack, monkeypatch):
    def has_the_master_waited():
        return sum(who == "master" and action == "s3:ListBucket" for who, action, _ in stack.cloud.calls) > 25

    stack.cloud.calls.clear()
    answered = start_slowly(stack, monkeypatch, 60, has_the_master_waited)
    sgc.train(detach=True, **sweep())
    assert marks(stack) == []
    stack.wait_for_end()
    assert answered[:2] == ["ping", "ping"]
    assert "ping" not in answered[2:]
    three_starts_usd = 3 * 60 * 2 * 0.0000166667
    assert stack.record().workers_usd == pytest.approx(three_starts_usd, rel=0.3)


def test_a_run_goes_on_if_its_launch_is_interrupted_while_the_workers_start(stack, monkeypatch):
    def interrupt(fleet):
        raise KeyboardInterrupt

    start_slowly(stack, monkeypatch, 1, lambda: bool(marks(stack)))
    monkeypatch.setattr(DetachedFleet, "wait_for_workers", interrupt)
    with pytest.raises(sgc.Interrupted, match="has started in AWS"):
        sgc.train(detach=True, **sweep())
    stack.wait_for_end()
    assert marks(stack)


def test_under_the_users_own_limit_a_launch_starts_only_the_first_worker(stack):
    sgc.train(detach=True, max_cost=1, **sweep())
    stack.wait_for_end()
    assert sum(request["action"] == "ping" for request in stack.endpoint.requests) == 1
