"""A split by time or by group is right, or the run says that it is unsure."""

import numpy as np
import pandas as pd
import pytest

import sgc
from tests.support.scoring import AMOUNTS, X, notes_of, train

pytestmark = pytest.mark.usefixtures("quick_workers")

ROWS = 120
MONTHS = pd.date_range("1995-01-01", periods=ROWS, freq="MS")
WEEKS = pd.date_range("2004-11-01", periods=ROWS, freq="7D")
QUARTERS = pd.period_range("1980Q1", periods=ROWS, freq="Q")
ORDER = np.random.default_rng(0).permutation(ROWS)


def table_with(**columns):
    return pd.DataFrame({**columns, "x": X[:ROWS, 0], "y": AMOUNTS[:ROWS]})


def folds_of(data, **settings):
    run = train(data=data, target="y", folds=2, steps=1, **settings)
    return run, pd.read_csv(f"{run.out}/out-of-fold.csv")


def by_time(stamps):
    """Shuffle rows that are in time order. Return the validated ones, by their places in time."""
    table_with(when=list(stamps)).iloc[ORDER].to_csv("table.csv", index=False)
    return sorted(ORDER[folds_of("table.csv", time="when")[1].row])


@pytest.mark.parametrize(
    "stamps",
    [
        QUARTERS.astype(str),
        QUARTERS.strftime("Q%q %Y"),
        QUARTERS.strftime("%Y-Q%q"),
        QUARTERS.strftime("%qQ%Y"),
        [f"{1950 + half // 2} H{half % 2 + 1}" for half in range(ROWS)],
        WEEKS.strftime("%G-W%V"),
        WEEKS.strftime("%YW%W"),
        WEEKS.to_period("W").astype(str),
        MONTHS.strftime("%m/%Y"),
        MONTHS.strftime("%YM%m"),
        [f"{month.year}-{month.month}" for month in MONTHS],
        MONTHS.strftime("%Y%m"),
        MONTHS.strftime("%Y.%m"),
        (MONTHS + pd.Timedelta(days=20)).strftime("%d/%m/%y"),
    ],
    ids=lambda stamps: stamps[0],
)
def test_the_latest_rows_are_validated_however_the_time_is_spelt(stamps):
    assert by_time(stamps) == list(range(40, ROWS))


@pytest.mark.parametrize(
    ("stamps", "question"),
    [
        (pd.date_range("1964-01-31", periods=ROWS, freq="ME").strftime("%d/%m/%y"), "which century"),
        (pd.date_range("1910-01-31", periods=ROWS, freq="YE").strftime("%d %b %y"), "which century"),
        (MONTHS.strftime("%m.%Y"), "a date or a number"),
        (MONTHS.strftime("%d%m%Y"), "a date or a number"),
        ([f"{month.year}.{month.month}" for month in MONTHS], "a date or a number"),
    ],
)
def test_a_time_whose_order_is_in_doubt_gets_a_question(stamps, question):
    with pytest.raises(sgc.InputError, match=f"{question}.*; write the"):
        by_time(stamps)


def test_periods_in_order_suggest_a_split_by_time():
    assert "--time 'when'" in notes_of(train(data=table_with(when=QUARTERS.astype(str)), target="y", steps=1))


def test_a_frames_index_serves_as_the_time_and_as_the_group():
    frame = table_with(when=MONTHS, shop=np.arange(ROWS) % 12).iloc[ORDER].set_index(["when", "shop"])
    assert sorted(ORDER[folds_of(frame, time="when")[1].row]) == list(range(40, ROWS))
    folds = folds_of(frame, group="shop")[1]
    assert set(folds.fold.groupby(ORDER[folds.row] % 12).nunique()) == {1}


@pytest.mark.parametrize(
    "spellings", [("{}", "{}.0"), ("{}", "{:04}"), ("p{}", "P{}"), ("P-{}", "P {:03}"), ("{}000", "{},000")], ids=str
)
def test_the_spellings_of_a_group_stay_together(spellings):
    patients = 1 + np.arange(ROWS) // 4
    ids = ["other"] * 4 + [spellings[row % 2].format(each) for row, each in enumerate(patients[4:])]
    table_with(id=ids).to_csv("table.csv", index=False)
    run, folds = folds_of("table.csv", group="id")
    assert set(folds.fold.groupby(patients[folds.row]).nunique()) == {1}
    assert "spelt almost alike" in notes_of(run)


def test_groups_that_only_look_alike_stay_apart(capsys):
    names = ["1", "-1", "1.1", "1.10", "1.01", "1-23", "12-3", "10", "100", "a"]
    table_with(id=names * 12).to_csv("table.csv", index=False)
    folds_of("table.csv", group="id", quiet=False)
    assert "Each of the 10 groups" in capsys.readouterr().err


def test_rows_without_a_group_are_counted():
    run, _ = folds_of(table_with(id=[None] * 20 + list(np.arange(100) // 5)), group="id")
    assert "the group is missing in 20 rows" in notes_of(run)


@pytest.mark.parametrize("time", [{"when": MONTHS}, {"day": np.arange(ROWS) * 2}], ids=["dates", "numbers"])
def test_a_trend_is_no_leak(time):
    table = table_with(**time).assign(y=np.arange(ROWS) + X[:ROWS, 1] / 10)
    assert "gives away" not in notes_of(train(data=table, target="y", steps=1))


def test_a_date_that_only_one_class_has_is_a_leak():
    left = X[:ROWS, 1] > 0
    table = table_with(cancelled=pd.Series(MONTHS).where(left)).assign(y=left)
    assert "'cancelled' alone gives away" in notes_of(train(data=table, target="y", steps=1))
