"""Columns of every Arrow and pandas type go through training and prediction.

Each family is a list of ways to store the same values. A model that was trained on one way must predict alike for all.
"""

import datetime
import decimal
import itertools
import uuid

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
import pytest
from torch import nn

import sgc

pytestmark = [
    pytest.mark.usefixtures("quick_workers"),
    pytest.mark.filterwarnings("ignore::UserWarning"),
    pytest.mark.slow,
]

ROWS = 40
UNITS = ("s", "ms", "us", "ns")
INTEGERS = [f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)]
DECIMALS = [pa.decimal32(9, 2), pa.decimal64(12, 3), pa.decimal128(20, 2), pa.decimal256(40, 4)]
STRINGS = [pa.string(), pa.large_string(), pa.string_view(), pa.binary(), pa.large_binary(), pa.binary_view()]


def in_arrow(*kinds):
    return [lambda values, kind=kind: pa.array(values, kind) for kind in kinds]


def in_pandas(*dtypes):
    return [lambda values, dtype=dtype: pd.Series(values, dtype=dtype) for dtype in dtypes]


def as_decimals(values):
    return [None if value is None else decimal.Decimal(value) for value in values]


ENCODED = [
    lambda values: pc.run_end_encode(pa.array(values)),
    lambda values: pa.chunked_array([pa.array(values)[:7], pa.array(values)[7:]]),
    lambda values: pd.Series(pd.arrays.ArrowExtensionArray(pa.array(values))),
    lambda values: pd.Series(values, dtype=object),
    pl.Series,
    list,
]
CATEGORICAL = [pd.Categorical, lambda values: pa.array(values).dictionary_encode()]
EPOCH = datetime.datetime(2021, 3, 1)
FAMILIES = {
    "whole": (
        lambda number: number,
        [
            *in_arrow(*INTEGERS, pa.float16(), pa.float32(), pa.float64()),
            *in_pandas(*(name.replace("int", "Int").replace("uI", "UI") for name in INTEGERS), "Float32", "float16"),
            *in_pandas("Sparse[float]"),
            lambda values: pa.UnionArray.from_sparse(pa.array([0] * ROWS, pa.int8()), [pa.array(values)]),
        ],
    ),
    "fraction": (
        lambda number: number / 4,
        [
            *in_arrow(pa.float16(), pa.float32(), pa.float64()),
            *in_pandas("float32", "Float64"),
            *[lambda values, kind=kind: pa.array(as_decimals(values), kind) for kind in DECIMALS],
            as_decimals,
        ],
    ),
    "flag": (
        lambda number: bool(number % 2),
        [*in_arrow(pa.bool_()), *in_pandas("boolean"), lambda values: pa.array(values).cast("int8").cast(pa.bool8())],
    ),
    "word": (
        lambda number: ["NA", "EU", "null", "été"][number % 4],
        [
            *in_arrow(*STRINGS),
            *in_pandas("str", "string[python]", "string[pyarrow]"),
            *CATEGORICAL,
            lambda values: pl.Series(values, dtype=pl.Categorical),
            lambda values: pl.Series(values, dtype=pl.Enum(["été", "null", "EU", "NA"])),
        ],
    ),
    "day": (
        lambda number: (EPOCH + datetime.timedelta(days=5 * number)).date(),
        [*in_arrow(pa.date32(), pa.date64()), *in_pandas("period[D]", "datetime64[s]", "datetime64[ns]")],
    ),
    "moment": (
        lambda number: (EPOCH + datetime.timedelta(hours=37 * number)).replace(tzinfo=datetime.UTC),
        [
            *in_arrow(*(pa.timestamp(unit, zone) for unit in UNITS for zone in ("UTC", "Asia/Tokyo", "-05:30"))),
            *in_pandas("datetime64[ms, Europe/Paris]"),
        ],
    ),
    "clock": (
        lambda number: datetime.time(number % 24, number % 60),
        in_arrow(pa.time32("s"), pa.time32("ms"), pa.time64("us"), pa.time64("ns")),
    ),
    "wait": (
        lambda number: datetime.timedelta(minutes=97 * number),
        [*in_arrow(*map(pa.duration, UNITS), pa.month_day_nano_interval()), *in_pandas("timedelta64[s]")],
    ),
}


def train(data, **settings):
    return sgc.load(sgc.train(data=data, fleet="local", models=1, quiet=True, **{"steps": 3} | settings).out)


@pytest.mark.parametrize("seed", range(4))
def test_equal_values_in_different_types_give_equal_predictions(seed):
    generator = np.random.default_rng(seed)
    values = {}
    ways = {}
    for name, (value_of, stores) in FAMILIES.items():
        values[name] = [value_of(int(number)) for number in generator.integers(100, size=ROWS)]
        values[name][generator.integers(ROWS)] = None
        ways[name] = [*stores, *ENCODED]
    labels = generator.normal(size=ROWS)

    def table():
        return {name: ways[name][generator.integers(len(ways[name]))](values[name]) for name in FAMILIES}

    predictor, retrained = (train(table() | {"y": labels}, target="y") for _ in range(2))
    expected = predictor.predict(values)
    np.testing.assert_allclose(retrained.predict(values), expected, atol=1e-5)
    for name in FAMILIES:
        assert np.abs(predictor.predict(values | {name: values[name][::-1]}) - expected).max() > 1e-4, name
        for place, store in enumerate([*ways[name], *CATEGORICAL]):
            found = predictor.predict(values | {name: store(values[name])})
            np.testing.assert_allclose(found, expected, atol=1e-6, err_msg=f"{name} {place}")


def test_a_frame_of_any_library_and_its_parquet_file_train_alike():
    generator = np.random.default_rng(0)
    numbers = generator.integers(100, size=ROWS)
    frame = pd.DataFrame({name: [value_of(int(each)) for each in numbers] for name, (value_of, _) in FAMILIES.items()})
    frame = frame.assign(word=pd.Categorical(frame.word), y=generator.normal(size=ROWS))
    frame.to_parquet("frame.parquet")
    forms = [frame, "frame.parquet", pq.read_table("frame.parquet"), pl.read_parquet("frame.parquet")]
    first, *others = (train(form, target="y").predict(form) for form in forms)
    for found in others:
        np.testing.assert_allclose(found, first, atol=1e-6)


@pytest.mark.parametrize("form", ["pandas", "parquet", "polars"])
def test_declared_categories_get_an_input_each_and_other_types_are_named(form, capsys):
    picks = np.arange(ROWS) % 4
    frame = pd.DataFrame({"zone": pd.Categorical(picks * 11), "y": picks % 2})
    frame = frame.assign(month=pd.PeriodIndex.from_ordinals(600 + picks, freq="M"), tags=[[1]] * ROWS, raw=b"\xff")
    data = frame.assign(band=pd.cut(picks, 4))
    if form == "parquet":
        data = "frame.parquet"
        frame.assign(band=pd.arrays.IntervalArray.from_arrays(picks, picks + 1)).to_parquet(data)
    elif form == "polars":
        words = [str(pick) for pick in picks]
        zone = pl.Series(words, dtype=pl.Categorical)
        band = pl.Series(words, dtype=pl.Enum(sorted(set(words))))
        month = frame.month.dt.start_time.to_numpy()
        data = pl.DataFrame({"zone": zone, "y": picks % 2, "month": month, "band": band, "tags": [[1]] * ROWS})
        data = data.with_columns(raw=b"\xff")
    sgc.train(data=data, target="y", fleet="local", models=1, steps=1)
    said = capsys.readouterr().err
    assert "3 features, as 18 inputs" in said
    assert "Categories: 'zone', 'band'. Dates: 'month'." in said
    assert "lists, records or bytes: 'tags', 'raw'" in said


LABELS = [
    np.array([False, True]),
    pd.array([True, False], "boolean"),
    *(np.array([3, 100], name) for name in ("int8", "uint16", "int32")),
    np.array([-1.0, 1.0], np.float32),
    np.array([2**60 + 1, 2**60 + 2, -5]),
    np.array([2**64 - 1, 2**64 - 2, 1], np.uint64),
    np.array([10**30, 10**30 + 1], object),
    np.array(["1", "2"]),
    np.array(["1.1", "1.10", "1.2"]),
    np.array(["007", "7", "NA"]),
    np.array(["True", "False"]),
    np.array(["cat", "cat ", "Cat", "x" * 5000]),
    np.array([b"a", b"b"]),
    np.array([2.5, "one", "two", 1], object),
    np.array([decimal.Decimal("1"), decimal.Decimal("2")]),
    np.array([datetime.date(2020, 1, 1), datetime.date(2021, 1, 1)]),
    np.array([uuid.UUID(int=1), uuid.UUID(int=2)]),
]
ONLY_IN_TABLES = [
    pd.Categorical([0.5, 1.5]),
    pd.cut([1, 2, 3], 3),
    np.array(["2020-01-01", "2020-01-01T00:00:00.000000001"], "datetime64[ns]"),
    np.array([1, 2], "timedelta64[h]").astype("timedelta64[s]"),
    pd.period_range("2020-01", periods=2, freq="M").array,
]


def assert_round_trip(predictor, data, labels):
    found = predictor.predict(data)
    expected = np.asarray(labels)
    assert found.tolist() == expected.tolist()
    assert [type(label) for label in found.tolist()] == [type(label) for label in expected.tolist()]
    assert found.dtype == expected.dtype or found.dtype.kind in "UO"


@pytest.mark.parametrize("distinct", [*LABELS, *ONLY_IN_TABLES], ids=lambda labels: repr(labels[0])[:30])
def test_a_tables_labels_come_back_with_their_value_and_type(distinct):
    picks = np.arange(24) % len(distinct)
    frame = pd.DataFrame({"x": np.array(["p", "q", "r", "s"])[picks], "y": distinct[picks]})
    assert_round_trip(train(frame, target="y", steps=12, lr=0.1), frame, frame.y)


def test_an_arrays_labels_come_back_with_their_value_and_type():
    for distinct in LABELS:
        picks = np.arange(24) % len(distinct)
        inputs = np.eye(4, dtype=np.float32)[picks]
        assert_round_trip(train((inputs, distinct[picks]), steps=12, lr=0.1), inputs, distinct[picks])


@pytest.mark.parametrize(
    ("cells", "expected"),
    [(["True", "False"], [True, False]), (["007", "7"], ["007", "7"]), ([10**19, 10**19 + 1], [10**19, 10**19 + 1])],
)
def test_a_text_files_labels_are_booleans_or_integers_only_if_spelt_so(cells, expected):
    pd.DataFrame({"x": ["p", "q"] * 10, "y": list(itertools.islice(itertools.cycle(cells), 20))}).to_csv("t.csv")
    found = train("t.csv", target="y", steps=12, lr=0.1).predict({"x": ["p", "q"]}).tolist()
    assert [(label, type(label)) for label in found] == [(label, type(label)) for label in expected]


def test_strings_that_are_numbers_stay_numbers_for_a_loss_that_needs_them():
    frame = pd.DataFrame({"x": [0.0, 1.0] * 10, "y": ["0.5", "7.5"] * 10})
    for settings in ({"loss": "mse"}, {"model": nn.Linear(1, 1)}):
        found = train(frame, target="y", steps=300, lr=0.1, validation=0, **settings).predict(frame[:2])
        np.testing.assert_allclose(found, [0.5, 7.5], atol=0.2)


def test_labels_with_a_time_zone_come_back_as_the_same_moments():
    moments = pd.to_datetime(["2020-01-01", "2021-01-01"] * 12, utc=True).tz_convert("Asia/Tokyo")
    frame = pd.DataFrame({"x": ["p", "q"] * 12, "y": moments})
    assert train(frame, target="y", steps=12, lr=0.1).predict(frame).tolist() == moments.to_pydatetime().tolist()
