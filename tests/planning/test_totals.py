"""The simulation of a detached master, of a stack without a VPC, and of what surrounds a run's steps."""

import pytest

import sgc
from sgc.config.settings import RunSettings
from sgc.estimates.cost import worker_size
from sgc.estimates.cost.usage import Usage
from sgc.planning.plan_builder import make_plan
from tests.support.project import TRACES, needs_traces

SWEEP = {"scheme": "solo", "models": 256, "steps": 2000, "batch_size": 128}
RESNET = {"scheme": "hedged:shards=64,copies=1", "workers": 64, "models": 1, "batch_size": 4096}
RESNET |= {"parameters": 11_173_962, "seconds_per_sample": 0.008, "wire": "float16"}


def test_a_detached_run_uses_the_users_connection_only_for_the_upload():
    slow, fast = (sgc.simulate(detach=True, bandwidth=mbps, **SWEEP) for mbps in (25, 1000))
    assert slow.seconds == fast.seconds == sgc.simulate(**SWEEP).seconds
    assert slow.overheads["upload"] == pytest.approx(4e6 * 8e-6 / 25)
    assert slow.total_seconds == pytest.approx(fast.total_seconds)  # The workers start meanwhile.
    assert slow.seconds + 8 < slow.total_seconds <= 170 < sgc.simulate(bandwidth=100, **SWEEP).total_seconds
    assert slow.total_seconds == pytest.approx(slow.seconds + sum(slow.overheads.values()))


@needs_traces
@pytest.mark.parametrize("detach", [False, True])
def test_four_cnns_take_at_most_26_seconds_on_the_recorded_trace(detach):
    four = {"scheme": "solo", "models": 4, "steps": 50, "batch_size": 512, "workers": 32, "bandwidth": 100}
    run = sgc.simulate(**four, detach=detach, trace=TRACES / "cnn-canada.csv")
    assert 50 * 512 * 0.00055 + 8 < run.total_seconds <= 26


def test_a_long_upload_hides_the_cold_starts():
    quick, slow = (sgc.simulate(scheme="solo", models=4, bandwidth=mbps).overheads for mbps in (100, 1))
    assert slow["cold_starts"] < 0.1 < 2 < quick["cold_starts"]


def test_under_the_users_own_limit_a_detached_master_waits_for_the_whole_cold_start():
    usual, limited = (sgc.simulate(scheme="solo", models=4, detach=True, max_cost=limit) for limit in (None, 5))
    assert 1 < limited.total_seconds - usual.total_seconds < 2.9


@pytest.mark.parametrize("scheme", ["solo", "m-sgc"])
def test_a_small_worker_computes_as_slowly_as_its_share_of_a_core_says(scheme):
    sizes = {"scheme": scheme, "models": 4, "steps": 50, "workers": 8, "batch_size": 512}
    small, one_core, usual = (sgc.simulate(**sizes, memory_mb=size) for size in (512, 1769, 2048))
    as_slow = sgc.simulate(**sizes, seconds_per_sample=0.00055 * 1769 / 512)
    assert small.seconds == pytest.approx(as_slow.seconds, rel=0.002)
    assert small.seconds > 1.1 * usual.seconds
    assert small.overheads["cold_starts"] > 2 * usual.overheads["cold_starts"]
    assert "0.29 of a core" in " ".join(small.notes)
    assert one_core.seconds == usual.seconds
    assert one_core.costs["compute"] == pytest.approx(usual.costs["compute"] * 1769 / 2048)


@pytest.mark.parametrize(
    ("peak_mb", "memory_mb", "words"),
    [
        (300, 2048, "MemorySize=1024, the cheapest size, they would cost $0.026 and take 1.6 times as long."),
        (300, 2048, "With 1769, which is one core, they would cost $0.029 and take 1.0 times"),
        (1500, 3538, "MemorySize=1920, the cheapest size, they would cost $0.056 and take 1.8 times"),
        (1900, 2048, "at most 1,900 of their 2,048 MB. No smaller MemorySize"),
    ],
)
def test_the_cheapest_size_leaves_a_margin_and_slows_only_the_computing(peak_mb, memory_mb, words):
    usage = Usage(invocation_seconds=1000, compute_seconds=800, peak_mb=peak_mb)
    assert words in worker_size.advice(usage, make_plan(RunSettings(memory_mb=memory_mb)).workload())


def test_reducing_early_shortens_a_detached_resnet_step_and_costs_little():
    early = sgc.simulate(detach=True, efs=False, **RESNET)
    late = sgc.simulate(detach=True, efs=False, objective="cost", decode="fleet", **RESNET)
    assert early.seconds < 0.9 * late.seconds
    assert late.cost_usd < early.cost_usd < 1.05 * late.cost_usd


def test_a_detached_resnet_step_takes_at_most_six_and_a_half_seconds():
    run = sgc.simulate(detach=True, bandwidth=25, **RESNET)
    assert sgc.simulate(decode="fleet", **RESNET).seconds < run.seconds < run.total_seconds <= 6.5 * run.jobs


def test_the_master_is_priced_by_its_time_and_no_byte_leaves_the_region():
    run = sgc.simulate(detach=True, steps=400)
    three_gigabytes = 3008 / 1024 * 0.0000166667
    assert run.overheads["hand_overs"] > 0
    assert run.seconds * three_gigabytes < run.costs["master"] < 2 * run.total_seconds * three_gigabytes
    assert (run.costs["data_out"], run.cost_usd) == (0, pytest.approx(sum(run.costs.values())))
    assert "master" not in sgc.simulate().costs


def test_tuning_counts_the_masters_cost():
    free = dict.fromkeys(("lambda_request", "data_out_gb", "s3_write", "s3_read", "logs_gb"), 0)
    best = sgc.tune(detach=True, workers=4, jobs=40, prices=free, solo=False).candidates[0]
    workers_usd = 40 * best.invocation_seconds_per_job * 2 * 0.0000166667
    assert best.cost_usd - workers_usd == pytest.approx(40 * best.seconds_per_job * 3 * 0.0000166667, rel=0.03)


def test_without_a_vpc_only_a_large_fleet_moves_its_bytes_faster():
    def seconds(workers, efs):
        return sgc.simulate(scheme="uncoded", workers=workers, models=1, steps=3, parameters=10**7, efs=efs).seconds

    assert seconds(32, False) == seconds(32, True)
    assert seconds(256, False) < 0.6 * seconds(256, True)


@pytest.mark.parametrize(
    ("settings", "workers"),
    [
        ({}, 256),
        ({"models": 4}, 32),
        ({"workers": 32}, 32),
        ({"scheme": "solo:n=8"}, 32),
        ({"models": 900, "detach": True}, 768),
    ],
)
def test_solo_takes_a_worker_for_each_model(settings, workers):
    sizes = {"scheme": "solo", "models": 256, "steps": 20} | settings
    run = sgc.simulate(**sizes)
    assert run.workers == workers
    assert run.seconds == sgc.simulate(**sizes | {"workers": workers, "batch_size": 512}).seconds
