import numpy as np
import pytest

from sgc.coding.stragglers import Arbitrary, Bursty, PerRound
from tests.support.patterns import every_pattern, is_arbitrary, is_bursty


@pytest.mark.parametrize(("burst", "window", "most"), [(1, 2, 1), (1, 3, 2), (2, 3, 1), (2, 3, 2), (2, 2, 3)])
def test_the_models_match_their_definitions(burst, window, most):
    patterns = list(every_pattern(3, 4, 3))
    arrays = np.array([[[worker in row for worker in range(3)] for row in pattern] for pattern in patterns])
    for model, definition in ((Bursty, is_bursty), (Arbitrary, is_arbitrary)):
        expected = [definition(pattern, burst, window, most) for pattern in patterns]
        assert model(burst, window, most).allows(arrays).tolist() == expected
    assert PerRound(most).allows(arrays).tolist() == [max(map(len, pattern)) <= most for pattern in patterns]


def test_a_bound_is_the_work_over_the_calls_that_the_worst_periodic_pattern_leaves():
    # Three of ten workers miss two rounds in every W - 1 + B = 5, and in every W' = 4.
    assert Bursty(2, 4, 3).load_bound(10) == pytest.approx(5 / (50 - 6))
    assert Arbitrary(2, 4, 3).load_bound(10) == pytest.approx(4 / (40 - 6))
    assert Bursty(2, 2, 3).load_bound(10) == PerRound(3).load_bound(10) == pytest.approx(1 / 7)
