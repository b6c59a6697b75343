"""Groups, times and copies, as properties of any rows."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.sparse import coo_array, csgraph
from sklearn.model_selection import TimeSeriesSplit

from sgc.data import splits
from sgc.data.preprocessing import row_values

seeded = settings(max_examples=60, deadline=None, derandomize=True)


def numbered(values):
    return np.unique(values, return_inverse=True)[1]


@seeded
@given(st.lists(st.tuples(st.integers(0, 30), st.integers(0, 3)), min_size=12), st.integers(2, 5), st.integers(0, 9))
def test_no_group_is_parted_and_no_side_is_empty(rows, folds, seed):
    groups, classes = map(numbered, zip(*rows, strict=True))
    if groups.max() + 1 < folds:
        return
    assigned = splits.assign_folds(groups, folds, seed, classes)
    held_out = splits.hold_out_groups(groups, 0.2, seed, classes)
    assert (set(assigned), set(held_out)) == (set(range(folds)), {True, False})
    assert len(set(zip(groups, assigned, held_out, strict=True))) == groups.max() + 1


@seeded
@given(st.lists(st.integers(0, 4), min_size=6, max_size=200), st.integers(2, 6))
def test_each_fold_has_its_share_of_each_class(classes, folds):
    classes = np.array(classes)
    assigned = splits.assign_folds(np.arange(len(classes)), folds, 0, classes)
    for rows in (*(classes == each for each in set(classes)), slice(None)):
        assert np.ptp(np.bincount(assigned[rows], minlength=folds)) <= 1


def test_groups_give_about_the_share_of_each_class():
    generator = np.random.default_rng(0)
    groups = numbered(generator.integers(0, 500, 3000))
    is_rare = (groups % 10 == 0).astype(int)
    held_out = splits.hold_out_groups(groups, 0.25, 0, is_rare)
    assert [held_out[is_rare == each].mean() for each in (0, 1)] == pytest.approx([0.25, 0.25], abs=0.02)


@seeded
@given(st.lists(st.tuples(st.integers(0, 25), st.integers(0, 25)), min_size=1, max_size=40))
def test_joined_groups_are_the_connected_components(rows):
    first, second = map(numbered, zip(*rows, strict=True))
    _, components = csgraph.connected_components(coo_array((np.ones(len(rows)), (first, 30 + second)), (60, 60)))
    joined = splits.joined_groups(first, second)
    assert np.array_equal(joined[:, None] == joined, components[first][:, None] == components[first])


def test_folds_in_time_are_scikit_learns():
    times = np.arange(120.0)
    edges = [*splits.cuts(times, [period / 4 for period in (1, 2, 3)]), np.inf]
    for fold, expected in enumerate(TimeSeriesSplit(3).split(times)):
        np.testing.assert_equal(splits.split_by_time(times, edges[fold], edges[fold + 1], None, 0), expected)


@seeded
@given(st.lists(st.tuples(st.integers(0, 12), st.integers(0, 8)), min_size=8), st.floats(0.05, 0.95))
def test_validation_is_later_and_has_other_groups(rows, share):
    times, groups = map(np.array, zip(*rows, strict=True))
    if len(set(times)) < 2:
        return
    (start,) = splits.cuts(times, [share])
    assert times.min() < start <= times.max()
    train, validation = splits.split_by_time(times, start, np.inf, groups, 0)
    assert times[train].max(initial=-1) < times[validation].min(initial=99)
    assert not set(groups[train]) & set(groups[validation])


def copies_in(x, y):
    return row_values.find_copies(row_values.hash_rows(x), lambda: x.T, y)


def test_copies_are_told_from_rows_that_repeat_by_chance():
    generator = np.random.default_rng(0)
    x = generator.normal(size=(200, 4))
    y = generator.integers(0, 2, 200)
    assert copies_in(x, y) is None
    rows = np.r_[0:200, 5:8]
    assert copies_in(x[rows], y[rows]).tolist() == rows.tolist()

    flags = generator.integers(0, 2, (400, 6))
    assert copies_in(flags, flags.sum(1) % 2) is None
    cities = x[generator.integers(0, 40, 600)]
    assert copies_in(cities, generator.integers(0, 2, 600)) is None
