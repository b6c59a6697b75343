"""Segments over HTTP, on the wall clock."""

import json
import random
import signal
from pathlib import Path

import pytest

import sgc
from sgc.fleets.local.processes import WorkerProcess
from sgc.fleets.store.run_store import CheckpointStore
from sgc.runs.event_log import read_events
from sgc_worker.storage.factory import open_store
from tests.support.endpoint import FAULTS, Endpoint
from tests.support.masters import ERRORS, exit_code, master
from tests.support.tables import mixed_frame
from tests.support.training import as_flags, assert_same_weights, code, small_run, stateful_code, weights_of

pytestmark = [pytest.mark.usefixtures("quick_workers", "impatient"), pytest.mark.slow]
RECORD = Path("run/events.jsonl")


def settings(**changes):
    return small_run(scheme="solo:steps=3", model=stateful_code("everything"), optimizer="adam", lr=0.01) | changes


def on_segments(endpoint, fault):
    endpoint.fault = lambda request: fault(request) if request["action"] == "segment" else None


def outcomes(run):
    return [(model.steps, model.stopped, model.best_step, model.metrics) for model in run.models]


def after_answers(endpoint, answers, *arguments):
    goal = len(endpoint.statuses) + answers
    return master(arguments, until=lambda: len(endpoint.statuses) >= goal)


@pytest.mark.parametrize(("scheme", "answers"), [("solo:steps=2", 25), ("hedged:shards=1,copies=1", 45)])
def test_with_half_the_calls_failing_and_the_master_killed_a_sweep_ends_as_one_left_alone(endpoint, scheme, answers):
    rates = [0.001, 0.3, 0.01, 0.1, 0.003, 0.2, 0.03, 0.05, 0.02]
    sweep = settings(
        lr=rates, models=9, jobs=9 * 36, validation=0.3, halving=2, eval_every=3, patience=3, metric="loss"
    )
    sweep |= {"scheme": scheme, "workers": 12} | ({} if "solo" in scheme else {"model": code("dropout")})
    alone = sgc.train(quiet=True, **sweep)
    assert {model.stopped for model in alone.models} >= {"patience", "halving"}
    chance = random.Random(0)
    passing = [fault for fault in FAULTS if fault != "hang"]
    endpoint.fault = lambda request: chance.choice(passing) if "task" in request and chance.random() < 0.5 else None
    first = ["train", *as_flags(sweep | endpoint.settings | {"out": "run", "checkpoint_seconds": 0})]
    for arguments in (first, ["resume", "run"], ["resume", "run"]):
        with after_answers(endpoint, chance.randint(answers - 5, answers + 5), *arguments):
            pass
        assert not Path("run/result.json").exists()
    run = sgc.resume("run", quiet=True)
    assert run.failed_calls > 10
    assert outcomes(run) == outcomes(alone)
    assert_same_weights(weights_of(run), weights_of(alone), 0)


def test_a_table_with_its_defaults_trains_through_faults_as_it_does_here(endpoint):
    mixed_frame().to_csv("table.csv", index=False)
    table = {"data": "table.csv", "target": "price", "models": 2, "workers": 4, "quiet": True}
    chance = random.Random(0)
    on_segments(endpoint, lambda _: "function" if chance.random() < 0.4 else None)
    there = sgc.train(**table | endpoint.settings, scheme="solo:steps=100")
    here = sgc.train(**table, fleet="local")
    assert there.fleet == "lambda"
    assert there.failed_calls > 0
    assert outcomes(there) == outcomes(here)
    assert sgc.load(there.out).predict("table.csv").tolist() == sgc.load(here.out).predict("table.csv").tolist()


def test_a_segment_that_hangs_is_backed_up(endpoint):
    on_segments(endpoint, lambda request: "hang" if request["task"] == 2 else None)
    run = sgc.train(quiet=True, **settings(**endpoint.settings))
    assert run.backups >= 1
    assert_same_weights(weights_of(run), weights_of(sgc.train(quiet=True, **settings())), 0)


def test_ctrl_c_keeps_every_segment_that_was_committed(endpoint):
    flags = as_flags(settings(jobs=100_000, out="run", **endpoint.settings))
    with after_answers(endpoint, 30, "train", *flags) as process:
        assert exit_code(process, signal.SIGINT) == 130
    assert "sgc resume" in ERRORS.read_text()
    jobs = 4 * (max(segment["stop"] for segment in read_events(RECORD, "leg")) + 4)
    run = sgc.resume("run", quiet=True, jobs=jobs)
    assert sum(segment["stop"] - segment["start"] for segment in read_events(RECORD, "leg")) == jobs
    assert_same_weights(weights_of(run), weights_of(sgc.train(quiet=True, **settings(jobs=jobs))), 0)


@pytest.mark.parametrize("forgotten", [False, True])
def test_checkpoints_that_could_not_be_downloaded_wait_in_the_store(endpoint, monkeypatch, forgotten):
    def unplugged(store, key):
        raise OSError("the link is down")

    with monkeypatch.context() as patch:
        patch.setattr(CheckpointStore, "read", unplugged)
        with pytest.raises(sgc.RunError, match=r"4 models could not be brought.*link is down.*sgc resume"):
            sgc.train(quiet=True, **settings(out="run", **endpoint.settings))
    if forgotten:
        open_store(str(endpoint.store)).clear("runs/")
    endpoint.reset()
    run = sgc.resume("run", quiet=True)
    assert any(request["action"] == "segment" for request in endpoint.requests) == forgotten
    assert_same_weights(weights_of(run), weights_of(sgc.train(quiet=True, **settings())), 0)


def test_a_finished_run_is_extended_after_the_bucket_has_forgotten_it(cloud, monkeypatch, capsys):
    worker = WorkerProcess(cloud.outputs["Store"])
    store = open_store(cloud.outputs["Store"])
    with Endpoint([worker]) as endpoint:
        monkeypatch.setenv("AWS_ENDPOINT_URL_LAMBDA", endpoint.url)
        sgc.train(**settings(fleet="lambda", out="run"))
        store.clear("")
        run = sgc.resume("run", quiet=True, jobs=28)
    worker.close()
    said = capsys.readouterr().err
    assert "on Lambda, simulated with unlimited bandwidth; this machine would take" in said
    assert "so it would be faster" in said
    assert max(len(json.dumps(request)) for request in endpoint.requests) < 2000
    assert_same_weights(weights_of(run), weights_of(sgc.train(quiet=True, **settings(jobs=28))), 0)


def test_auto_switches_to_solo_on_the_wall_clock(endpoint):
    endpoint.latency = lambda request: 0.1 * (request["action"] == "compute")
    shared = {"model": code("plain"), "jobs": 2000, "solo": True, "optimizer": "sgd"}
    run = sgc.train(quiet=True, **settings(scheme="auto", probe_rounds=2, **shared, **endpoint.settings))
    assert (run.scheme, run.jobs) == ("solo", 2000)
    assert_same_weights(weights_of(run), weights_of(sgc.train(quiet=True, **settings(scheme="solo", **shared))), 1e-4)


@pytest.mark.parametrize(("quota", "max_cost", "workers"), [(1000, None, 40), (36, None, 36), (1000, 0.03, 32)])
def test_each_model_gets_a_worker_and_trains_as_with_the_default_number(endpoint, quota, max_cost, workers):
    endpoint.quota = quota
    settings = small_run(scheme="solo", models=40, jobs=40, batch_size=None, workers=None, max_cost=max_cost)
    run = sgc.train(quiet=True, **settings | endpoint.settings)
    assert run.workers == workers
    assert {work["spec"]["batch_size"] for request in endpoint.requests for work in request.get("works", ())} == {512}
    assert_same_weights(
        weights_of(run), weights_of(sgc.train(quiet=True, **settings | endpoint.settings | {"workers": 32})), 0
    )
