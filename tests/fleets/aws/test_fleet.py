"""The lambda fleet over HTTP, on the wall clock."""

import asyncio
import itertools
import json
import random
import threading
from pathlib import Path

import pytest

import sgc
from sgc.cli.main import main
from sgc.planning.trace_reader import read_trace
from sgc.runs.event_log import read_events
from sgc.training.data_parallel.master_model import OptimizedModel
from tests.support.endpoint import FAULTS, shorten_timeouts
from tests.support.training import as_flags, assert_same_weights, code, small_run, weights_of

pytestmark = [pytest.mark.usefixtures("quick_workers"), pytest.mark.slow]


def train(endpoint, **changes):
    return sgc.train(quiet=True, **small_run(**endpoint.settings) | changes)


def computes(endpoint):
    return [request for request in endpoint.requests if request["action"] == "compute"]


@pytest.mark.parametrize(
    ("scheme", "more"),
    [
        ("uncoded", {}),
        ("gc:s=2", {"code": "cyclic"}),
        ("sr-sgc:B=2,W=3,lambda=3", {}),
        ("m-sgc:B=2,W=3,lambda=2", {}),
        ("m-sgc:B=1,W=2,lambda=2", {"close": "paper", "code": "cyclic"}),
        ("hedged:shards=3,copies=2", {}),
        ("auto", {"probe_rounds": 2}),
    ],
)
def test_a_fifth_of_all_calls_failing_changes_no_weight(endpoint, monkeypatch, scheme, more):
    shorten_timeouts(monkeypatch)
    generator = random.Random(0)
    kinds = itertools.cycle(FAULTS)
    seen = []
    endpoint.fault = lambda request: (seen.append(next(kinds)) or seen[-1]) if generator.random() < 0.2 else None
    run = train(endpoint, scheme=scheme, jobs=32, verify=True, out="run", call_timeout=2, **more)
    assert len(seen) >= 14
    assert run.clock == "wall"
    assert run.failed_calls > 0
    assert run.max_gradient_error < 1e-4
    assert_same_weights(weights_of(run), weights_of(sgc.train(quiet=True, **small_run(jobs=32))))
    trace = read_trace(Path("run/trace.csv"))
    assert (~trace.answered).sum() > trace.missing_calls, "calls that never answered are marked"


def test_a_result_for_another_task_is_never_used(endpoint, monkeypatch):
    bodies = []
    run_on_a_worker = endpoint.run

    async def sometimes_stale(payload):
        bodies.append(await run_on_a_worker(payload))
        return bodies[-4] if len(bodies) > 15 and len(bodies) % 5 == 0 else bodies[-1]

    monkeypatch.setattr(endpoint, "run", sometimes_stale)
    run = train(endpoint, scheme="uncoded", verify=True)
    assert run.failed_calls > 5
    assert run.max_gradient_error < 1e-5


@pytest.mark.parametrize(("models", "overlaps"), [(3, True), (2, False)])
def test_an_update_overlaps_the_next_round_if_there_is_a_model_to_spare(endpoint, monkeypatch, models, overlaps):
    third_round = threading.Event()
    update = OptimizedModel.update
    seen = []

    def held_up(trainer, decoded):
        if not seen:
            seen.append(third_round.wait(30 if overlaps else 0.5))
        update(trainer, decoded)

    monkeypatch.setattr(OptimizedModel, "update", held_up)
    endpoint.latency = lambda request: (request.get("task", 0) > 12 and third_round.set()) or 0
    train(endpoint, scheme="m-sgc:B=1,W=2,lambda=2", close="paper", models=models, batch_size=60)
    assert seen == [overlaps]


def test_auto_tunes_in_the_background_and_loses_no_job(endpoint):
    endpoint.latency = lambda request: 0.1
    run = train(endpoint, scheme="auto", probe_rounds=2, jobs=120, out="run")
    assert run.scheme.startswith("hedged")
    jobs = [(job["model"], job["step"]) for job in read_events(Path("run/events.jsonl"), "job")]
    assert sorted(jobs) == list(itertools.product(range(4), range(30)))


def test_connections_stay_open_and_the_store_is_left_clean(endpoint):
    weights_held = []
    endpoint.latency = lambda request: weights_held.append(len(list(endpoint.store.glob("runs/*/weights/*")))) or 0
    train(endpoint, scheme="uncoded", close="paper", jobs=40)
    assert len(computes(endpoint)) == 240
    assert len(endpoint.connections) <= 12
    assert max(weights_held) <= 12
    assert not list(endpoint.store.glob("runs/*"))
    uploaded = {path: path.stat().st_ino for path in endpoint.store.glob("data/*")}
    train(endpoint)
    assert {path: path.stat().st_ino for path in endpoint.store.glob("data/*")} == uploaded


@pytest.mark.parametrize("survives", [True, False])
def test_raw_bytes_are_used_only_if_they_survive(endpoint, survives):
    endpoint.raw_survives = survives
    assert train(endpoint).failed_calls == 0
    assert {request["raw"] for request in computes(endpoint)} == {survives}


def test_a_long_task_stops_early_once_it_is_cancelled(endpoint, monkeypatch):
    # The second copy starts late, so it has about 100 of its 200 passes left when the first answers.
    run_on_a_worker = endpoint.run

    async def second_starts_late(payload):
        await asyncio.sleep(1.2 if json.loads(payload).get("task") == 2 else 0)
        return await run_on_a_worker(payload)

    monkeypatch.setattr(endpoint, "run", second_starts_late)
    settings = {"model": code("Slow"), "micro_batch": 1, "batch_size": 200, "models": 1, "jobs": 1, "out": "run"}
    train(endpoint, scheme="hedged:shards=1,copies=2", workers=2, **settings)
    assert endpoint.statuses[-2:] == ["done", "cancelled"]
    assert [task["outcome"] for task in read_events(Path("run/events.jsonl"), "task")] == ["answered", "stopped"]


@pytest.mark.parametrize("scheme", ["m-sgc", "hedged"])
def test_an_error_that_keeps_coming_back_shows_the_workers_message(endpoint, scheme):
    with pytest.raises(sgc.RunError, match="ValueError: the worker's own words"):
        train(endpoint, scheme=scheme, model=code("BreaksOnLargeBatches"), batch_size=200)


def test_a_low_quota_shrinks_the_default_and_refuses_a_choice(endpoint):
    endpoint.quota = 5
    assert train(endpoint, workers=None).workers == 5
    with pytest.raises(sgc.InputError, match="allows 5 calls at once"):
        train(endpoint, workers=6)


def test_the_fleet_works_inside_a_running_event_loop_and_says_the_cost_first(endpoint, capsys):
    async def notebook_cell():
        return sgc.train(**small_run(**endpoint.settings))

    assert asyncio.run(notebook_cell()).jobs == 12
    assert "Estimated cost: $" in capsys.readouterr().err


def test_probe_measures_the_slope(endpoint):
    endpoint.latency = lambda request: sum(
        0.002 * (b - a) for part in request.get("parts", ()) for a, b, _ in part["spans"]
    )
    flags = as_flags({key: small_run()[key] for key in ("model", "data")} | endpoint.settings)
    assert main(["probe", *flags, "--workers", "3", "--loads", "20,100", "--rounds", "3"]) == 0
    trace = read_trace(Path("trace.csv"))
    assert trace.samples[:, 0].tolist() == [20] * 3 + [100] * 3
    assert (trace.seconds >= 0.002 * trace.samples).all()
