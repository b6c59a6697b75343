import functools
import itertools
from pathlib import Path

import numpy as np
import pytest

import sgc
from sgc.estimates.latency.call_latency import built_in_trace
from sgc.estimates.latency.traces import Trace, write_trace
from sgc.planning.plan_builder import make_plan
from sgc.planning.simulation import measure
from sgc.planning.tuning.candidates import Candidates
from sgc.planning.tuning.screening import screen_hedged, screen_rounds
from sgc.sweeps.expansion import load_config

pytestmark = pytest.mark.slow


def every_scheme(workers):
    """More than is valid; `simulate` refuses the rest."""
    for most in range(workers + 1):
        yield "uncoded" if most == 0 else f"gc:s={most}"
        for family, burst, window in itertools.product(("sr-sgc", "m-sgc"), (1, 2), range(2, 8)):
            if family == "m-sgc" or window <= 3 * burst + 1:
                yield f"{family}:B={burst},W={window},lambda={most}"
    for shards, copies, quantile in itertools.product(range(1, workers + 1), (1, 2), (0.5, 0.75, 0.9, 0.95)):
        if copies == 1 or 3 * shards * copies <= workers:
            yield f"hedged:shards={shards},copies={copies},quantile={quantile}"


@pytest.mark.parametrize("objective", ["time", "cost"])
@pytest.mark.parametrize(("code", "close"), [("groups", "early"), ("cyclic", "paper")])
def test_tune_finds_what_brute_force_finds(code, close, objective):
    shared = {"workers": 6, "models": 3, "jobs": 18, "batch_size": 600, "mu": 0.2, "code": code, "close": close}
    best = {}
    for scheme in every_scheme(6):
        try:
            run = sgc.simulate(scheme=scheme, **shared)
        except sgc.InputError:
            continue
        value = run.seconds / 18 if objective == "time" else run.cost_usd
        family = scheme.split(":")[0]
        best[family] = min(value, best.get(family, value))
    found = sgc.tune(objective=objective, fixed_workers=True, solo=False, **shared).candidates
    values = [each.seconds_per_job if objective == "time" else each.cost_usd for each in found]
    assert {each.scheme.split(":")[0]: value for each, value in zip(found, values, strict=True)} == pytest.approx(best)
    assert values == sorted(values)


def assert_close_to_the_scheduler(screen, tolerance, **settings):
    plan = make_plan(load_config(None, {"workers": 24, "batch_size": 2400, **settings}).run)
    for estimate in list(screen(plan.workload(), plan.latencies))[::7]:
        real = measure(estimate.spec, plan.workload(), plan.latencies)
        assert estimate.seconds_per_job == pytest.approx(real.seconds_per_job, rel=tolerance), estimate.spec
        assert estimate.dollars_per_job * plan.jobs == pytest.approx(real.cost_usd, rel=0.15), estimate.spec


@pytest.mark.parametrize(("close", "tolerance"), [("paper", 0.05), ("early", 0.15)])
@pytest.mark.parametrize("code", ["groups", "cyclic"])
def test_the_screen_of_round_schemes(code, close, tolerance):
    screen = functools.partial(screen_rounds, candidates=Candidates(code, models=4), workers=24)
    assert_close_to_the_scheduler(screen, tolerance, code=code, close=close, jobs=80)


def test_the_screen_of_hedged():
    assert_close_to_the_scheduler(screen_hedged, 0.12, jobs=600)


def test_candidates_are_what_simulate_gives_and_may_use_fewer_workers():
    tuning = sgc.tune(workers=64, jobs=40, bandwidth=50)
    for each in (*tuning.candidates, *tuning.trade_off):
        assert sgc.simulate(scheme=each.scheme, workers=64, jobs=40, bandwidth=50).seconds / 40 == each.seconds_per_job
    assert {each.decode for each in tuning.candidates} >= {"fleet", None}
    summed_here = sgc.tune(workers=64, jobs=16, bandwidth=50, decode="master").candidates
    assert all("n=" in each.scheme for each in summed_here if not each.scheme.startswith(("hedged", "solo")))
    for faster, cheaper in itertools.pairwise(tuning.trade_off):
        assert faster.seconds_per_job <= cheaper.seconds_per_job
        assert faster.cost_usd > cheaper.cost_usd


def test_one_model_allows_no_delay():
    assert {each.scheme.split(":")[0] for each in sgc.tune(models=1, workers=8, solo=False).candidates} == {
        "uncoded",
        "gc",
        "hedged",
    }


def test_auto_switches_once_on_a_steady_fleet_and_gains():
    auto, uncoded = (
        sgc.simulate(scheme=scheme, jobs=400, probe_rounds=5, solo=False) for scheme in ("auto", "uncoded")
    )
    assert (auto.jobs, auto.scheme.split(":")[0]) == (400, "hedged")
    assert [note[:13] for note in auto.notes if "auto chose" in note] == ["After 5 steps"]
    assert auto.seconds < 0.3 * uncoded.seconds


def test_auto_tunes_again_when_the_latencies_drift():
    # Calls with no round draw from the whole trace, so after the probe the fleet turns heavy-tailed.
    seconds = np.random.default_rng(0).choice([0.5, 20], (200, 32), p=[0.8, 0.2])
    seconds[:6] = 0.5
    write_trace(Path("t.csv"), Trace(seconds, np.zeros_like(seconds), built_in_trace(32, 0, 200).answered))
    run = sgc.simulate(trace="t.csv", scheme="auto", jobs=400, probe_rounds=5, batch_size=4000)
    first, second, *_ = (note.split()[-1].rstrip(".") for note in run.notes if "auto chose" in note)
    before, after = (
        sgc.simulate(trace="t.csv", scheme=scheme, jobs=400, batch_size=4000) for scheme in (first, second)
    )
    assert after.seconds < 0.8 * before.seconds
