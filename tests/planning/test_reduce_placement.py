"""Who sums, and through which store: what the replay charges, and what `auto` makes of it."""

import pytest

import sgc
from tests.planning.test_simulation import FREE, trace_file

RESNET = {"parameters": 11_173_962, "wire": "float16", "batch_size": 4096, "seconds_per_sample": 0.008, "models": 1}


def test_the_default_run_from_a_laptop():
    run = sgc.simulate(bandwidth=100)
    assert run.decode == "fleet"
    assert run.seconds <= 290
    assert run.cost_usd <= 0.32
    assert run.bytes_to_master == 200 * 4 * 269_998
    assert "Decode: fleet, because it is faster and cheaper" in run.notes[-1]


@pytest.mark.parametrize("scheme", ["uncoded", "hedged:shards=64"])
def test_a_resnet_from_a_laptop(scheme):
    run = sgc.simulate(scheme=scheme, workers=64, jobs=20, bandwidth=100, **RESNET)
    assert run.seconds / 20 <= 12
    assert run.cost_usd / 20 <= 0.015


def test_with_no_link_given_the_master_sums():
    assert sgc.simulate(jobs=8) == sgc.simulate(jobs=8, decode="master")
    assert sgc.simulate(jobs=8, scheme="solo", bandwidth=100).decode is None


@pytest.mark.parametrize("objective", ["time", "cost"])
def test_auto_takes_what_the_objective_favours_or_the_cheaper_within_a_quarter(objective):
    seen = set()
    for bandwidth in (10, 100, 300, 10_000):
        for models in (1, 4):
            shared = {"scheme": "uncoded", "workers": 8, "jobs": 24, "models": models, "bandwidth": bandwidth}
            runs = [sgc.simulate(decode=each, **shared) for each in ("master", "fleet")]
            faster, slower = sorted(runs, key=lambda run: run.seconds)
            cheaper = min(runs, key=lambda run: run.cost_usd)
            close = slower.seconds <= 1.25 * faster.seconds
            chosen = sgc.simulate(objective=objective, **shared)
            assert chosen.decode == (cheaper if close or objective == "cost" else faster).decode
            seen.add((faster.decode, close))
    assert seen >= {("master", True), ("master", False), ("fleet", False)}


def test_what_a_sum_costs():
    shared = {"trace": trace_file([[1] * 4]), "scheme": "uncoded", "close": "paper", "models": 1, "jobs": 1}
    shared |= {"decode": "fleet", "parameters": 2**18, "wire": "float16"}

    def counted(price):
        return sgc.simulate(**shared, prices=FREE | {price: 1}).cost_usd

    seconds = sgc.simulate(**shared).seconds
    assert counted("lambda_request") == 4 + 1
    assert counted("data_out_gb") == 2**-11, "one gradient, in float16"
    assert counted("s3_write") == pytest.approx(4 + 1 + 1 + seconds / 3), "answers, sum, weights and heartbeat"


@pytest.mark.parametrize(("workers", "rate"), [(16, 80e6), (256, 5.5e9 / 256)])
def test_large_transfers_take_the_functions_rate_or_a_share_of_the_vpcs(workers, rate):
    shared = {"trace": trace_file([[1] * workers]), "scheme": "uncoded", "close": "paper", "seconds_per_sample": 0}
    run = sgc.simulate(**shared, jobs=1, models=1, parameters=25_000_000, wire="float16")
    latencies = 2 * 0.033 + 0.046
    assert run.invocation_seconds / workers == pytest.approx(1 + 150e6 / rate + latencies, abs=0.04)


def test_a_master_in_the_vpc_uses_efs_only_where_that_is_better():
    shared = {"in_region": True, "jobs": 24, "decode": "fleet"}
    large, small = (sgc.simulate(**shared, parameters=count) for count in (270_000, 1_000))
    never = {"efs_read_gb": 1e6}
    assert large.cost_usd == sgc.simulate(**shared, parameters=270_000, prices=never).cost_usd
    assert not any("EFS" in note for note in large.notes)
    assert small.cost_usd < sgc.simulate(**shared, parameters=1_000, prices=never).cost_usd
    assert "Store: EFS, because it is" in small.notes[-1]


def test_auto_may_change_who_sums_along_with_the_scheme():
    run = sgc.simulate(scheme="auto", solo=False, workers=32, batch_size=128, bandwidth=400, jobs=40)
    assert "Decode: fleet" in run.notes[1]
    assert run.decode == "master"
    assert "with --decode master" in run.notes[2]
