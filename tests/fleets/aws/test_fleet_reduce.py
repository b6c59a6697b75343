"""`--decode fleet` over HTTP, on the wall clock."""

import itertools
import json
import random
from pathlib import Path

import pytest

import sgc
from sgc.planning.trace_reader import read_trace
from sgc.scheduling import config
from sgc_worker.storage.factory import open_store
from sgc_worker.wire.protocol import TERMS_WAIT_SECONDS, result_key
from tests.support.endpoint import FAULTS, shorten_timeouts
from tests.support.network import Lane, Relay
from tests.support.training import assert_same_weights, small_run, weights_of

pytestmark = [pytest.mark.usefixtures("quick_workers"), pytest.mark.slow]

MLP = {"model": "mlp", "args": {"hidden": 200}, "data": "digits"}
MLP_BYTES = 4 * (785 * 200 + 201 * 10)


def train(endpoint, **changes):
    return sgc.train(quiet=True, **small_run(decode="fleet", **endpoint.settings) | changes)


def assert_ends_as_on_the_master(run):
    here = sgc.train(quiet=True, **small_run(decode="master", jobs=run.jobs))
    assert_same_weights(weights_of(run), weights_of(here))


@pytest.fixture
def three_slices(monkeypatch):
    monkeypatch.setattr(config.ReduceConfig, "slices", lambda *given: 3)


@pytest.mark.usefixtures("three_slices", "impatient")
@pytest.mark.parametrize(
    ("scheme", "code"),
    [
        *itertools.product(["gc:s=2", "sr-sgc:B=2,W=3,lambda=3", "m-sgc:B=2,W=3,lambda=2"], ["groups", "cyclic"]),
        *itertools.product(["uncoded", "hedged:shards=3,copies=2", "hedged:shards=4,copies=1"], ["groups"]),
    ],
)
def test_a_quarter_of_all_calls_failing_changes_no_weight(endpoint, monkeypatch, scheme, code):
    shorten_timeouts(monkeypatch)
    generator = random.Random(0)
    kinds = itertools.cycle(FAULTS)
    injected = []
    endpoint.fault = lambda request: (
        (injected.append(request["action"]) or next(kinds)) if generator.random() < 0.25 else None
    )
    run = train(endpoint, scheme=scheme, code=code, verify=True, call_timeout=1)
    assert run.decode == "fleet"
    assert set(injected) >= {"sum", "compute"}
    assert run.max_gradient_error < 1e-4
    assert_ends_as_on_the_master(run)


@pytest.mark.usefixtures("three_slices")
@pytest.mark.parametrize(("late_seconds", "gives_up"), [(0.5, False), (TERMS_WAIT_SECONDS + 1, True)])
def test_reduce_calls_that_start_before_the_last_shard_is_in_change_no_weight(endpoint, late_seconds, gives_up):
    def latency(request):
        is_first_shard = request["action"] == "compute" and request["parts"][0]["spans"][0][0] == 0
        return late_seconds if is_first_shard else 0

    endpoint.latency = latency
    settings = {"scheme": "hedged:shards=4,copies=1", "workers": 16, "models": 1, "jobs": 2}
    run = train(endpoint, **settings)
    assert {len(request["terms"]) for request in endpoint.requests if "terms_key" in request} == {3}
    assert ("early" in endpoint.statuses) == gives_up
    on_the_master = sgc.train(quiet=True, **small_run(decode="master", **settings))
    assert_same_weights(weights_of(run), weights_of(on_the_master))


def test_no_reduce_call_starts_early_under_the_objective_cost(endpoint):
    endpoint.latency = lambda request: 0.3 * (request.get("task") == 1)
    train(endpoint, scheme="hedged:shards=4,copies=1", workers=16, models=1, jobs=1, objective="cost")
    assert [len(request["terms"]) for request in endpoint.requests if request["action"] == "sum"] == [4]


def damage(store, key, how):
    data = store.read(key)
    if how == "lost":
        store.delete(key)
    elif how == "cut":
        store.write(key, data[: len(data) // 2])
    else:
        store.write(key, data[:-20] + bytes([data[-20] ^ 1]) + data[-19:])


def spoiling(endpoint, monkeypatch, action, hows):
    """Each result of this action meets the next of `hows`, before the master hears of it."""
    store = open_store(str(endpoint.store))
    run_on_a_worker = endpoint.run
    spoilt = []

    async def run(payload):
        body = await run_on_a_worker(payload)
        request = json.loads(payload)
        if request["action"] == action and b'"left"' in body and (how := next(hows, None)):
            damage(store, result_key(request["session"], request["task"]), how)
            spoilt.append(how)
        return body

    monkeypatch.setattr(endpoint, "run", run)
    return spoilt


@pytest.mark.usefixtures("three_slices", "impatient")
@pytest.mark.parametrize(("scheme", "action"), [("m-sgc", "compute"), ("hedged:shards=3", "compute"), ("gc", "sum")])
def test_a_stored_result_that_is_lost_or_damaged_is_computed_again(endpoint, monkeypatch, scheme, action):
    hows = itertools.cycle(["lost", None, None, "cut", None, "flipped", None, None, None, None, None])
    spoilt = spoiling(endpoint, monkeypatch, action, hows)
    run = train(endpoint, scheme=scheme, verify=True)
    assert len(spoilt) >= 9
    assert run.max_gradient_error < 1e-5
    assert ("lost" in endpoint.statuses) == (action == "compute")
    assert_ends_as_on_the_master(run)


@pytest.mark.usefixtures("three_slices", "impatient")
def test_the_same_holds_for_ranges_in_s3(s3_endpoint, monkeypatch):
    spoilt = spoiling(s3_endpoint, monkeypatch, "compute", iter(["lost", "cut", "flipped"]))
    run = train(s3_endpoint, scheme="uncoded", workers=3, jobs=4)
    assert len(spoilt) == 3
    assert "lost" in s3_endpoint.statuses
    assert_ends_as_on_the_master(run)


@pytest.mark.usefixtures("impatient")
@pytest.mark.parametrize("action", ["compute", "sum"])
def test_a_store_that_loses_everything_stops_the_run(endpoint, monkeypatch, action):
    spoiling(endpoint, monkeypatch, action, itertools.repeat("lost"))
    with pytest.raises(sgc.RunError, match=r"kept vanishing from the store.*decode=.master.*sgc resume"):
        train(endpoint, scheme="uncoded", outage_wait=0.5)


@pytest.mark.parametrize(("workers", "jobs"), [(8, 4), (64, 1)])
def test_one_gradient_a_job_reaches_the_master(s3_endpoint, cloud, monkeypatch, workers, jobs):
    deletes = []
    run_on_a_worker = s3_endpoint.run
    # One process stands for all the workers, and need not be held by each one's warm-up in turn.
    monkeypatch.setattr(
        s3_endpoint,
        "run",
        lambda payload: run_on_a_worker(json.dumps(json.loads(payload) | {"hold_seconds": 0}).encode()),
    )
    s3_endpoint.relay.fault = lambda head: deletes.append(head) if "?delete" in head or "DELETE" in head else None
    with Relay(s3_endpoint.url, down=s3_endpoint.relay.down) as link:
        monkeypatch.setenv("AWS_ENDPOINT_URL_LAMBDA", link.url)
        run = train(s3_endpoint, scheme="uncoded", close="paper", workers=workers, jobs=jobs, batch_size=64, **MLP)
    assert 1 <= run.bytes_to_master / (jobs * MLP_BYTES) <= link.down.bytes / (jobs * MLP_BYTES) <= 1.3
    assert len(deletes) <= jobs + 3, "spent answers go in batches"
    assert open_store(s3_endpoint.store).sizes("runs/") == []


def test_used_results_do_not_pile_up_and_reduce_calls_stay_out_of_the_trace(endpoint):
    held = []
    endpoint.latency = lambda request: held.append(len(list(endpoint.store.glob("runs/*/results/*")))) or 0
    train(endpoint, scheme="m-sgc", close="paper", jobs=40, batch_size=60, out="run")
    assert 6 < max(held) <= 50
    assert read_trace(Path("run/trace.csv")).samples.max(axis=1).min() > 0


def test_auto_times_the_link_both_ways_and_says_why(s3_endpoint, monkeypatch, capsys):
    settings = small_run(scheme="uncoded", workers=8, jobs=1, models=1, **MLP | s3_endpoint.settings)
    s3_endpoint.relay.up.mbps = 60
    with Relay(s3_endpoint.url, down=Lane(20)) as link:
        monkeypatch.setenv("AWS_ENDPOINT_URL_LAMBDA", link.url)
        run = sgc.train(**settings)
    (line,) = (line for line in capsys.readouterr().err.splitlines() if line.startswith("Decode: fleet, because"))
    down, up = (float(line.partition(words)[2].split()[0]) for words in ("the measured ", " down and "))
    # A busy machine can only make the link look slower.
    assert run.decode == "fleet"
    assert 5 < down < 25
    assert down < up < 100
