"""The simulation of a detached master, of a stack without a VPC, and of what surrounds a run's steps."""

import pytest

import sgc

SWEEP = {"scheme": "solo", "models": 256, "steps": 2000, "batch_size": 128}
RESNET = {"scheme": "hedged:shards=64,copies=1", "workers": 64, "models": 1, "batch_size": 4096}
RESNET |= {"parameters": 11_173_962, "seconds_per_sample": 0.008, "wire": "float16"}


def test_a_detached_run_uses_the_users_connection_only_for_the_upload():
    slow, fast = (sgc.simulate(detach=True, bandwidth=mbps, **SWEEP) for mbps in (25, 1000))
    assert slow.seconds == fast.seconds == sgc.simulate(**SWEEP).seconds
    assert slow.total_seconds - fast.total_seconds == pytest.approx(4e6 * 8e-6 * (1 / 25 - 1 / 1000))
    assert slow.seconds + 2 * 4.5 < slow.total_seconds <= 205 < sgc.simulate(bandwidth=100, **SWEEP).total_seconds
    assert slow.total_seconds == pytest.approx(slow.seconds + sum(slow.overheads.values()))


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
