"""Failing calls, killed masters, stragglers and the budget change no result."""

import signal
import time
from pathlib import Path

import optuna
import pytest

import sgc
from sgc.estimates.cost.prices import Prices
from sgc.runs.results_log import read_log
from tests.support import masters
from tests.support.endpoint import fail_half, shorten_timeouts
from tests.support.objectives import course_of
from tests.support.training import as_flags
from tests.support.users_functions import FILE, noisy, noisy_curve, write_items


def studied(**settings):
    study = optuna.create_study()
    sgc.optimize(study, noisy_curve, 24, wave=6, quiet=True, **settings)
    assert study.get_trials(states=[optuna.trial.TrialState.PRUNED])
    return course_of(study)


@pytest.mark.parametrize("workers", [pytest.param(1, marks=pytest.mark.slow), 16])
@pytest.mark.parametrize("work", [studied, lambda **settings: sgc.map(noisy, range(40), quiet=True, **settings)])
def test_half_of_all_calls_fail(endpoint, impatient, monkeypatch, work, workers):
    expected = work(**endpoint.settings, workers=2)
    shorten_timeouts(monkeypatch)
    faults = fail_half(endpoint)
    assert work(**endpoint.settings, workers=workers, call_timeout=6) == expected
    assert len(set(faults)) >= 4


@pytest.mark.slow
def test_the_local_fleet_gives_the_same_with_1_and_16_workers(endpoint):
    expected = studied(**endpoint.settings), sgc.map(noisy, range(40), **endpoint.settings)
    for workers in (1, 16):
        settings = {"fleet": "local", "workers": workers}
        assert (studied(**settings), sgc.map(noisy, range(40), **settings)) == expected


def ended_items():
    entries = (each for each in read_log(Path("run/sgc-results.log")) if getattr(each, "state", "") == "done")
    return [entry.item for entry in entries]


def kill_three_times_and_finish(endpoint, arguments):
    """Return the items that calls were asked for although they had ended before."""
    repeated = set()
    endpoint.latency = lambda request: 0.1
    for number in (signal.SIGKILL, signal.SIGINT, signal.SIGKILL, 0):
        before = ended_items()
        endpoint.requests.clear()
        with masters.master(arguments, until=lambda: len(ended_items()) >= len(before) + 4) as process:  # noqa: B023
            code = masters.exit_code(process, number)
        asked = {work["spec"]["block"] for each in endpoint.requests if "task" in each for work in each["works"]}
        repeated |= asked.intersection(before)
        arguments = ["resume", "run"]
    assert code == 0, masters.ERRORS.read_text()
    return repeated


@pytest.mark.slow
def test_a_study_outlives_its_masters(endpoint, impatient):
    expected = studied(**endpoint.settings)
    flags = {"trials": 24, "wave": 6, "direction": "minimize", "storage": "sqlite:///s.db", "study": "s", "out": "run"}
    arguments = ["optimize", f"{FILE}:noisy_curve", *as_flags(flags | endpoint.settings | {"workers": 2})]
    assert not kill_three_times_and_finish(endpoint, arguments)
    assert course_of(optuna.load_study(study_name="s", storage="sqlite:///s.db")) == expected


@pytest.mark.slow
def test_a_map_outlives_its_masters(endpoint):
    expected = sgc.map(noisy, range(400), **endpoint.settings)
    arguments = ["map", f"{FILE}:noisy", write_items(range(400)), "--out", "run", "--workers", "2"]
    assert not kill_three_times_and_finish(endpoint, [*arguments, *as_flags(endpoint.settings)])
    assert sgc.read("run") == expected


@pytest.mark.slow
def test_a_resumable_loop_outlives_its_master(endpoint):
    arguments = ["map", f"{FILE}:long_walk", write_items([60]), "--out", "run", "--call-timeout", "2"]
    with masters.master([*arguments, *as_flags(endpoint.settings)], until=lambda: len(endpoint.statuses) > 6):
        pass
    endpoint.requests.clear()
    resumed = sgc.resume("run")
    assert next(each for each in endpoint.requests if "task" in each)["checkpoints"] != [None]
    assert resumed == sgc.map(f"{FILE}:long_walk", [60], **endpoint.settings)


@pytest.mark.slow
def test_a_stalled_call_gets_a_backup_and_a_long_item_gets_none(endpoint, monkeypatch):
    shorten_timeouts(monkeypatch)
    assert sgc.map(time.sleep, [0.1, 0.1, 0.1, 7], workers=2, **endpoint.settings, quiet=True).backups == 0

    stalls = iter([None, None, "hang"])
    endpoint.fault = lambda request: "task" in request and next(stalls, None)
    results = sgc.map(time.sleep, [0.1] * 4, workers=2, **endpoint.settings, quiet=True)
    assert (results.backups, results.failed_calls) == (1, 0)


@pytest.mark.slow
def test_without_backups_a_late_item_runs_once(endpoint, monkeypatch):
    shorten_timeouts(monkeypatch)
    endpoint.delay = lambda request: 5 * ("task" in request)
    sgc.map(abs, [1], workers=2, backups=False, **endpoint.settings, quiet=True)
    assert sum("task" in request for request in endpoint.requests) == 1


def bill_of(endpoint):
    prices = Prices()
    return endpoint.billed_seconds * 2 * prices.lambda_gb_second + len(endpoint.requests) * prices.lambda_request


def mishaps(item):
    import ctypes
    import os

    if item % 6 == 1:
        ctypes.string_at(0)
    if item % 6 == 2:
        os._exit(1)
    if item % 6 == 3:
        print("x" * 100_000_000)
    while item % 6 == 5:
        pass
    time.sleep(0.2)


@pytest.mark.slow
@pytest.mark.parametrize("limit", [0.003, 0.004])
def test_the_endpoint_s_bill_stays_under_max_cost(endpoint, monkeypatch, limit):
    shorten_timeouts(monkeypatch)
    results = sgc.map(mishaps, range(200), max_cost=limit, errors="return", workers=2, **endpoint.settings, quiet=True)
    time.sleep(0.5)
    assert results.status == "unfinished"
    assert [getattr(each, "kind", each) for each in results[:3]] == [None, "Crash", "Crash"]
    assert limit / 10 < bill_of(endpoint) <= results.cost_usd <= limit


def test_a_run_that_max_cost_has_stopped_goes_on_with_more(endpoint, monkeypatch):
    def nap(item):
        time.sleep(0.25)
        return item

    shorten_timeouts(monkeypatch)
    settings = endpoint.settings | {"out": "run", "workers": 2, "quiet": True}
    with pytest.raises(sgc.RunError, match=r"only \d+ of 30 items.*resume=True, max_cost=DOLLARS"):
        sgc.map(nap, range(30), max_cost=0.0003, **settings)
    assert sgc.map(nap, range(30), max_cost=1, resume=True, **settings) == list(range(30))


def test_the_estimate_follows_the_first_items(endpoint, capsys):
    results = sgc.map(time.sleep, [0.2] * 20, workers=2, **endpoint.settings)
    estimate = float(capsys.readouterr().err.split("Estimated from 1 item: $")[1].split()[0])
    assert 0.5 < estimate / results.cost_usd < 2
