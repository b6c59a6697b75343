"""The estimate is compared with runs whose times are known, on a clock that the test moves."""

from dataclasses import replace
from types import SimpleNamespace

import pytest

from sgc.engine.monitoring import monitor
from sgc.scheduling.unit import Unit, UnitPlan
from sgc_worker.train.progress import Progress


@pytest.fixture
def clock(monkeypatch):
    now = SimpleNamespace(seconds=1.0)
    monkeypatch.setattr(monitor, "time", SimpleNamespace(monotonic=lambda: now.seconds))
    return now


def at_steps(*done, steps=1000):
    return [
        Unit(index=index, plan=UnitPlan(steps=steps, batch_size=32), progress=Progress(steps=count))
        for index, count in enumerate(done)
    ]


@pytest.mark.parametrize(("workers", "expected"), [(4, 900), (1, 900 + 3 * 90)])
def test_one_slow_model_decides_if_there_are_workers_for_all(clock, workers, expected):
    units = at_steps(100, 100, 100, 100)
    estimate = monitor.TimeLeft(units, workers)
    for model, seconds in zip(units, [10, 10, 10, 100], strict=True):
        estimate.call_began([model])
        clock.seconds += seconds
        estimate.segment_ended(model, 100)
    assert estimate.seconds(1) == pytest.approx(expected)


def test_a_model_that_has_not_begun_counts_by_its_batch_and_a_running_segment_by_its_age(clock):
    first, second = at_steps(100, 0, steps=200)
    second.plan = replace(second.plan, batch_size=64)
    estimate = monitor.TimeLeft([first, second], 1)
    estimate.call_began([first])
    clock.seconds += 10
    estimate.segment_ended(first, 100)
    estimate.call_began([first])
    clock.seconds += 4
    assert estimate.seconds(1) == pytest.approx(6 + 40)


def test_a_slow_start_does_not_count_as_speed(clock):
    (unit,) = at_steps(0)
    estimate = monitor.TimeLeft([unit], 8)
    found = [estimate.seconds(1)]
    clock.seconds += 60
    for steps in (10, 20, 30):
        clock.seconds += 1
        unit.progress.steps = steps
        found.append(estimate.seconds(1))
    assert found == [None, None, pytest.approx(98), pytest.approx(97)]


def test_the_models_of_a_stack_take_one_workers_time_between_them(clock):
    units = at_steps(100, 100, 100, 100)
    estimate = monitor.TimeLeft(units, workers=1)
    estimate.call_began(units)
    clock.seconds += 10
    for model in units:
        estimate.segment_ended(model, 100)
    assert estimate.seconds(1) == pytest.approx(90)
