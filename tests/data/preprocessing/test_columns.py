import datetime

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sgc.data.cells.dates import read_date
from sgc.data.cells.numbers import read_number
from sgc.errors import InputError
from tests.support.tables import definition, inputs, mixed_frame, one_column, said, saved


@pytest.mark.parametrize(
    ("cells", "values"),
    [
        (["True", "FALSE", "true"], [1, 0, 1]),
        (["yes", "No", "Y", "0"], [1, 0, 1, 0]),
        (["12.5%", "-3 %", "0"], [12.5, -3, 0]),
        (["$1,234.50", "-$20", "($300.00)", "$-1", "15"], [1234.5, -20, -300, -1, 15]),
        (["$1,234", "$5,678"], [1234, 5678]),
        (["1.234,5 €", "2.000 €", "7,25 €"], [1234.5, 2000, 7.25]),
        (["1\u202f234,5", "12\xa0000"], [1234.5, 12000]),
        (["CHF 1'234.50", "CHF 2"], [1234.5, 2]),
        (["₹1,23,456", "₹12,34,567.5"], [123456, 1234567.5]),
        (["1,234,567", "1,234"], [1234567, 1234]),
        (["1,234", "0,125"], [1.234, 0.125]),
        (["8 kg", "12.5kg"], [8, 12.5]),
        (["13:30", "1:15 AM", "12:00 pm"], [13.5, 1.25, 12]),
        (["\u22125", "\uff11\uff12", "7-", "+.5e1"], [-5, 12, -7, 5]),
    ],
)
def test_numbers_as_people_write_them(cells, values):
    assert inputs(one_column(cells))[:, 0].tolist() == pytest.approx(values)


@given(
    st.integers(-(10**12), 10**12),
    st.sampled_from([",.", ".,", " ,", "'."]),
    st.sampled_from(["{}", "${}", "{} €", "{}%"]),
)
def test_any_formatted_number_reads_back(cents, marks, form):
    text = form.format(f"{cents / 100:,.2f}".translate(str.maketrans(",.", marks)))
    assert read_number(text)[marks[1] == ","] == cents / 100


@given(
    st.datetimes(datetime.datetime(1970, 1, 1), datetime.datetime(2060, 1, 1)),
    st.sampled_from(
        ["%Y-%m-%d", "%Y/%m/%d", "%d/%m/%Y", "%m/%d/%y", "%d.%m.%Y", "%d %b %Y", "%a, %B %d, %Y", "%d-%b-%y"]
    ),
    st.sampled_from(["", " %H:%M", "T%H:%M:%S.%fZ", " %I:%M:%S %p", " %H:%M:%S+02:00"]),
)
def test_any_formatted_date_reads_as_strptime_reads_it(moment, day, time):
    text = moment.strftime(day + time)
    parsed = datetime.datetime.strptime(text, day + time.replace("+02:00", "%z"))
    expected = parsed.replace(tzinfo=parsed.tzinfo or datetime.UTC).timestamp() / 86_400
    assert read_date(text)[day.startswith("%m")] == pytest.approx(expected, abs=1e-8)


@pytest.mark.parametrize(("other", "second"), [("25/12/1970", 31), ("12/25/1970", 1)])
def test_one_date_shows_whether_the_day_comes_first(other, second):
    assert inputs(one_column([other, "01/02/1970"]))[:, 0].tolist() == [358, second]


def test_a_comma_with_nothing_to_go_by_is_said_to_mark_thousands():
    found = definition(one_column(["1,234", "980"]))
    assert found.data.train.inputs[:, 0].tolist() == [1234, 980]
    assert "commas were taken to mark thousands" in said(found)


def test_missing_values_get_the_median_and_a_mark_and_rows_with_no_label_are_counted():
    found = definition(saved("size,label\n1,a\n,b\nNA,a\n9,NA\nn/a,b\n?,a\n2,b\n7,\n6,a\n#DIV/0!,b\n"))
    sizes, marks = found.data.train.inputs.T.tolist()
    assert (sizes, marks) == ([1, 2, 2, 2, 2, 2, 6, 2], [0, 1, 1, 1, 1, 0, 0, 1])
    assert found.prepared.preprocessor.target.labels == ["a", "b"]
    assert "Left out 2 rows with no label, from row 5" in said(found)


@pytest.mark.parametrize(
    "labels", [["none", "mild"], ["no", "unknown", "yes"], ["F", "N", "T"], ["+", "-"], ["1", "2", "3+"]]
)
def test_labels_that_only_look_like_missing_values_or_numbers_are_classes(labels):
    path = saved("size,label\n" + "".join(f"{row % 7},{label}\n" for row, label in enumerate(labels * 4)))
    assert definition(path).prepared.preprocessor.target.labels == sorted(labels)


@pytest.mark.parametrize(
    "cells",
    [["red", "Blue", "", "RED ", "blue"], ["0", "1", "2", "3+", "3+"], ["yes", "no", "maybe"], ["F", "M"], ["N", "F"]],
)
def test_categories_are_one_hot_as_in_pandas(cells):
    expected = pd.get_dummies([cell.strip().lower() for cell in cells * 2])
    np.testing.assert_array_equal(inputs(one_column(cells * 2)), expected)


def test_identifiers_and_free_text_are_left_out_by_name_and_can_be_kept():
    frame = mixed_frame()[["price", "drink", "label"]].assign(
        customerID=np.arange(120) * 37 + 5000,
        n=np.arange(120),
        code=[f"X{number}" if number % 4 == 0 else str(number * 11) for number in range(120)],
        remark=[f"Visit number {number} went well" for number in range(120)],
        blank="",
        year=np.arange(120) + 1900,
    )
    frame.to_csv("file.csv", index=False)

    def names(**settings):
        return [column.name for column in definition("file.csv", **settings).prepared.preprocessor.inputs.columns]

    assert names() == ["price", "drink", "year"]
    assert names(keep="N", drop="drink, year") == ["price", "n"]
    for line in (
        "as an identifier: 'customerID', 'n'.",
        "free text or an identifier: 'code', 'remark'.",
        "empty: 'blank'",
    ):
        assert line in said(definition("file.csv"))


def test_everything_is_fitted_to_the_training_rows_alone():
    frame = mixed_frame().drop(columns="day")
    frame.to_csv("file.csv", index=False)
    before = definition("file.csv", validation=0.25, scale=None)
    train = before.data.train_rows
    held = before.data.validation_rows
    prices = frame.price.to_numpy()
    standardised = (prices - prices[train].mean()) / prices[train].std()
    assert any(np.allclose(column, standardised, atol=1e-5) for column in before.data.train.inputs.T)
    frame.loc[held, ["price", "share", "drink"]] = [1e6, 0.999, "cocoa"]
    frame.to_csv("file.csv", index=False)
    after = definition("file.csv", validation=0.25, scale=None)
    assert after.prepared.preprocessor == before.prepared.preprocessor


def test_every_problem_is_in_one_message():
    text = "size,day,cost,label\n1.5,01/02/2024,$1,cat\nbig,03/04/2024,£2,dog\n2.5,05/06/2024,$3,Cat\n3.5,,$4,cat\n"
    with pytest.raises(InputError, match="has 4 problems") as refusal:
        definition(saved(text))
    for place in ("row 3, column 'size'", "row 2, column 'day'", "row 3, column 'cost'", "row 4, column 'label'"):
        assert place in str(refusal.value)
    with pytest.raises(InputError, match=r"2 problems.*did you mean 'label'.*did you mean 'cost'"):
        definition("file.csv", "lable", drop="costs")


@pytest.mark.parametrize("target", ["kind", "amount"])
def test_only_a_column_that_gives_the_target_away_is_warned_of(target):
    generator = np.random.default_rng(0)
    amount = generator.normal(size=300)
    kind = generator.integers(0, 3, 300)
    own = {"kind": kind, "amount": amount}[target]
    leaks = (
        {"word": np.array(["x", "y", "z"])[kind], "code": (kind * 7) % 3}
        if target == "kind"
        else {"log": np.exp(amount)}
    )
    honest = {"hint": own + generator.normal(0, 0.4, 300), "noise": generator.choice(list("abcd"), 300), "flat": 1}
    pd.DataFrame({target: own, **leaks, **honest}).sort_values(target).to_csv("file.csv", index=False)
    warnings = definition("file.csv", target).prepared.warnings
    assert [warning.split("'")[1] for warning in warnings] == list(leaks)


def test_a_lone_column_is_used_if_it_is_a_number_and_refused_if_it_is_free_text():
    assert inputs(one_column(range(30), "n"))[:, 0].tolist() == list(range(30))
    with pytest.raises(InputError, match=r"no column to learn from.*free text"):
        definition(one_column([f"Review {number % 28}" for number in range(30)]))
