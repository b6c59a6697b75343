"""The estimate is compared with runs whose times are known, on a clock that the test moves."""

from types import SimpleNamespace

import pytest

from sgc.engine.monitoring import time_left
from sgc.scheduling.config import ModelPlan


@pytest.fixture
def clock(monkeypatch):
    now = SimpleNamespace(seconds=1.0)
    monkeypatch.setattr(time_left, "time", SimpleNamespace(monotonic=lambda: now.seconds))
    return now


@pytest.mark.parametrize(("workers", "expected"), [(4, 900), (1, 900 + 3 * 90)])
def test_one_slow_model_decides_if_there_are_workers_for_all(clock, workers, expected):
    estimate = time_left.TimeLeft([ModelPlan(steps=1000, batch_size=32)] * 4, workers)
    for model, seconds in enumerate([10, 10, 10, 100]):
        estimate.call_began([model])
        clock.seconds += seconds
        estimate.segment_ended(model, 100)
    assert estimate.seconds([100] * 4, [900] * 4, 1) == pytest.approx(expected)


def test_a_model_that_has_not_begun_counts_by_its_batch_and_a_running_segment_by_its_age(clock):
    estimate = time_left.TimeLeft([ModelPlan(steps=200, batch_size=32), ModelPlan(steps=200, batch_size=64)], 1)
    estimate.call_began([0])
    clock.seconds += 10
    estimate.segment_ended(0, 100)
    estimate.call_began([0])
    clock.seconds += 4
    assert estimate.seconds([100, 0], [100, 200], 1) == pytest.approx(6 + 40)


def test_a_slow_start_does_not_count_as_speed(clock):
    estimate = time_left.TimeLeft([ModelPlan(steps=1000, batch_size=32)], 8)
    found = [estimate.seconds([0], [1000], 1)]
    clock.seconds += 60
    for steps in (10, 20, 30):
        clock.seconds += 1
        found.append(estimate.seconds([steps], [1000 - steps], 1))
    assert found == [None, None, pytest.approx(98), pytest.approx(97)]


def test_the_models_of_a_stack_take_one_workers_time_between_them(clock):
    estimate = time_left.TimeLeft([ModelPlan(steps=1000, batch_size=32)] * 4, workers=1)
    estimate.call_began(range(4))
    clock.seconds += 10
    for model in range(4):
        estimate.segment_ended(model, 100)
    assert estimate.seconds([100] * 4, [900] * 4, 1) == pytest.approx(90)
