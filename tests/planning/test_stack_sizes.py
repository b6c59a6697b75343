from hypothesis import given
from hypothesis import strategies as st

from sgc.models.stacking import Group, best_size
from sgc.scheduling.unit import StackCost

COST = StackCost(fixed=1.5, each=0.1)


def group(models, seconds, largest=32):
    return Group(dict.fromkeys(range(models), seconds), COST, min(models, largest))


@given(st.lists(st.integers(1, 30), min_size=3, max_size=12))
def test_a_stack_takes_as_long_as_its_steps_one_at_a_time(lengths):
    steps = [COST.in_single_steps(sum(length > step for length in lengths)) for step in range(max(lengths))]
    found = Group(dict(enumerate(lengths)), COST, 32).seconds_of(range(len(lengths)))
    assert abs(found - sum(steps)) < 1e-6


@given(st.integers(3, 100), st.integers(1, 40), st.integers(3, 32))
def test_each_model_is_in_one_stack_and_none_is_too_large(models, size, largest):
    stacks = group(models, 1.0, largest).divided(size)
    assert sorted(model for stack in stacks for model in stack) == list(range(models))
    assert max(map(len, stacks)) <= min(size, largest)


def test_long_runs_keep_every_worker_busy_unless_cost_is_the_objective():
    def stacks(workers, objective):
        long = group(64, 1000.0)
        return len(long.divided(best_size([long], [], workers, objective)))

    assert [stacks(workers, "time") for workers in (2, 4, 64)] == [2, 4, 64]
    assert stacks(64, "cost") == 2


def test_a_slower_model_beside_them_leaves_time_for_large_stacks():
    assert best_size([group(32, 100.0)], [5000.0], 64, "time") == 32
