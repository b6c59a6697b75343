from pathlib import Path

import numpy as np
import pytest

import sgc
from sgc.commands.train import start_run
from sgc.estimates.latency.call_latency import built_in_trace, fit_slope
from sgc.estimates.latency.traces import Trace, write_trace
from sgc.planning.trace_reader import read_trace
from sgc.reporting.console import ConsoleReporter
from sgc.sweeps.expansion import load_config
from tests.support.training import small_run

FREE = dict.fromkeys(("lambda_gb_second", "lambda_request", "data_out_gb", "s3_write", "s3_read", "logs_gb"), 0)


def trace_file(seconds, samples=0, answered=True):
    seconds = np.array(seconds, float)
    write_trace(
        Path("t.csv"), Trace(seconds, np.broadcast_to(samples, seconds.shape), np.broadcast_to(answered, seconds.shape))
    )
    return "t.csv"


def test_the_replay_rule():
    trace = trace_file([[1, 2], [5, 3]], samples=10)
    run = sgc.simulate(trace=trace, scheme="uncoded", close="paper", jobs=2, batch_size=60, seconds_per_sample=0.1)
    assert (run.seconds, run.invocation_seconds) == pytest.approx(((2 + 2) + (5 + 2), 11 + 4 * 2))


def test_the_cost_counts_abandoned_calls_and_data_out():
    settings = {"trace": trace_file([[1, 100]]), "scheme": "gc:s=1", "jobs": 1, "seconds_per_sample": 0}
    run = sgc.simulate(**settings, parameters=2**18, prices=FREE | {"lambda_gb_second": 1, "data_out_gb": 1024})
    assert (run.seconds, run.invocations) == (1, 2)
    assert run.costs == pytest.approx({"compute": 2 * 101, "requests": 0, "storage": 0, "data_out": 2, "logs": 0})
    prices = FREE | {"efs_read_gb": 1024, "efs_write_gb": 0, "s3_read": 1}
    inside = sgc.simulate(**settings, parameters=2**18, in_region=True, prices=prices)
    task_list_reads = 4 * 101 / 32
    assert inside.costs["data_out"] == 0
    assert inside.costs["storage"] == pytest.approx(2 + task_list_reads)


@pytest.mark.parametrize(("parameters", "transfer"), [(250_000, 1), (2_500_000, 10)])
def test_a_slow_connection_carries_one_result_at_a_time(parameters, transfer):
    trace = trace_file([[1, 1, 1]] * 2)
    run = sgc.simulate(
        trace=trace,
        scheme="uncoded",
        close="paper",
        models=1,
        jobs=2,
        seconds_per_sample=0,
        parameters=parameters,
        bandwidth=8,
        decode="master",
    )
    on_the_link = 2 * (1 + 3 * transfer) + transfer  # Three answers a job, and the weights once.
    in_the_store = pytest.approx(2 * (2 * 10 / 80 + 0.12), rel=0.25) if transfer == 10 else pytest.approx(0)
    assert run.seconds - on_the_link == in_the_store, "what does not fit a response is also read and written"


def test_a_longer_run_resamples_the_trace_with_its_seed_and_says_so():
    trace = trace_file(np.random.default_rng(0).uniform(1, 2, (7, 4)))
    first, same, other = (sgc.simulate(trace=trace, scheme="uncoded", jobs=30, seed=seed) for seed in (1, 1, 2))
    assert first.seconds == same.seconds != other.seconds
    assert "resampled from it with seed 1" in first.notes[-1]
    assert "resampled" not in sgc.simulate(trace=trace, scheme="uncoded", jobs=7).notes[-1]


def test_a_call_that_never_answered_does_not_replay_as_a_quick_one():
    trace = trace_file([[2, 0.1]], answered=[True, False])
    assert sgc.simulate(trace=trace, scheme="uncoded", close="paper", jobs=1, seconds_per_sample=0).seconds == 2.1


def test_a_slope_is_fitted_only_where_the_loads_show_one():
    noise = built_in_trace(64, 0, 30)
    for loads, expected in (([10, 500, 1000], pytest.approx(0.003, rel=0.02)), ([16] * 3, None), ([1, 2, 3], None)):
        samples = np.repeat(loads, 10)[:, None] * np.ones(64)
        assert fit_slope(Trace(noise.seconds + 0.003 * samples, samples, noise.answered)) == expected


def test_the_built_in_model_has_the_recorded_quantiles_and_repeats():
    seconds = built_in_trace(256, 0).seconds
    quantiles = np.quantile(seconds, [0, 0.1, 0.5, 0.75, 0.9, 0.95, 0.99, 1])
    np.testing.assert_allclose(quantiles, [0.54, 0.61, 0.64, 0.69, 0.89, 1.11, 1.45, 2.25], rtol=0.015)
    late = seconds > 2 * seconds.min(axis=1, keepdims=True)
    assert (late.mean(), late[1:][late[:-1]].mean()) == pytest.approx((0.05, 0.1), rel=0.2)


@pytest.mark.usefixtures("quick_workers")
@pytest.mark.parametrize(("recorded", "decode"), [(True, "auto"), (False, "master")])
@pytest.mark.parametrize("scheme", ["uncoded", "gc", "sr-sgc", "m-sgc", "hedged", "auto", "solo:steps=4"])
def test_simulate_and_the_local_fleet_report_the_same(scheme, recorded, decode):
    shared = {"scheme": scheme, "workers": 6, "models": 4, "jobs": 24, "batch_size": 25, "seed": 3, "bandwidth": 0.1}
    shared["decode"] = decode
    shared |= {"trace": trace_file(built_in_trace(6, 9, 10).seconds)} if recorded else {}
    trained = start_run(load_config(None, small_run(solo=True) | shared), ConsoleReporter(quiet=True), simulated=True)
    simulated = sgc.simulate(**shared, parameters=83)
    fields = ("scheme", "decode", "seconds", "wait_outs", "invocations", "invocation_seconds", "cost_usd")
    assert [getattr(trained, name) for name in fields] == [getattr(simulated, name) for name in fields]


@pytest.mark.usefixtures("quick_workers")
def test_a_runs_own_trace_replays_to_its_time():
    shared = {
        "scheme": "m-sgc",
        "close": "paper",
        "workers": 6,
        "jobs": 12,
        "batch_size": 25,
        "seconds_per_sample": 0.01,
    }
    run = sgc.train(quiet=True, **small_run(out="run") | shared)
    assert read_trace(Path("run/trace.csv")).missing_calls == 0
    assert sgc.simulate(trace="run/trace.csv", **shared).seconds == pytest.approx(run.seconds, rel=1e-5)
