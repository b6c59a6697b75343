"""What a cell of a table means reaches the model, and whatever was guessed about it is named."""

import numpy as np
import openpyxl
import pandas as pd
import pytest
from torch import nn

import sgc
from sgc.data.cells.numbers import read_number
from sgc.sweeps.expansion import load_config
from tests.support.tables import definition, inputs, one_column, said, saved

pytestmark = pytest.mark.usefixtures("quick_workers")


def train(data, **settings):
    return sgc.train(data=data, quiet=True, **{"target": "label", "fleet": "local", "models": 1, "steps": 2} | settings)


def with_labels(labels):
    return saved("x,label\n" + "".join(f"{row % 7}.5,{label}\n" for row, label in enumerate(labels)))


@pytest.mark.parametrize(
    ("cells", "values"),
    [
        (["$900K", "$1.2M", "$3", "($2bn)", "$1.5 million", "$4 USD"], [9e5, 1.2e6, 3, -2e9, 1.5e6, 4]),
        (["900 k€", "1.5 Mio €", "7 €"], [9e5, 1.5e6, 7]),
        (["950", "1.2K", "3M", "2B"], [950, 1200, 3e6, 2e9]),
        (["300K", "280K", "310K"], [300, 280, 310]),
        (["5 m²", "7 m²"], [5, 7]),
        (["1 days 02:30:00", "0:45:00", "2 days, 0:00:00"], [26.5, 0.75, 48]),
    ],
)
def test_every_character_of_a_number_counts(cells, values):
    assert inputs(one_column(cells))[:, 0].tolist() == pytest.approx(values)


@pytest.mark.parametrize("odd", ["10³", "$5 each", "$5 CAD", "$5%"])
def test_what_is_not_understood_is_named(odd):
    assert odd == "10³" or read_number(odd).unit != "$"
    with pytest.raises(sgc.InputError, match="row 32") as refusal:
        definition(one_column([f"${number}.25" for number in range(30)] + [odd]))
    assert repr(odd) in str(refusal.value)


def test_one_moment_in_two_zones_is_one_input():
    found = definition(one_column(["2024-01-31 23:30-05:00", "2024-02-01T04:30:00Z", "2024-02-01 10:00+0530"]))
    np.testing.assert_allclose(found.data.train.inputs, found.data.train.inputs[[1, 1, 1]])
    assert "Times converted to UTC: 'value'" in said(found)


@pytest.mark.parametrize(
    ("labels", "missing", "classes", "named"),
    [
        (["EU", "NA", "APAC"], None, ["APAC", "EU", "NA"], None),
        (["K", "Na", "Cl"], None, ["Cl", "K", "Na"], None),
        (["male", "NA", "female", "?"], None, ["female", "male"], "'NA' in 'label'; '?' in 'label'"),
        (["M", "NA", "F"], None, ["F", "M"], "'NA' in 'label'"),
        (["M", "NA", "F"], "", ["F", "M", "NA"], None),
        (["EU", "NA", "APAC", "tbd"], "NA, TBD", ["APAC", "EU"], "'NA' in 'label'; 'tbd' in 'label'"),
    ],
)
def test_each_spelling_of_a_missing_label_is_named_and_can_be_overruled(labels, missing, classes, named):
    found = definition(with_labels(labels * 5), missing=missing)
    assert found.classes == classes
    assert f"Taken for a missing value: {named}." in said(found) if named else "missing value" not in said(found)


def test_a_wild_value_is_named_and_can_be_called_missing():
    ages = np.random.default_rng(0).integers(20, 80, 200)
    frame = pd.DataFrame({"age": ages, "label": ages % 2})
    assert not any("far from" in note for note in train(frame).notes)
    frame.loc[5, "age"] = 999_999
    assert any("'age' has 1 value far" in note and "999999 in row 6" in note for note in train(frame).notes)

    run = train(frame, missing=[999_999], out="cured")
    assert not any("far from" in note for note in run.notes)
    found = sgc.load(run.out).predict_proba({"age": [999_999.0, None, 50]})
    assert found[0].tolist() == found[1].tolist() != found[2].tolist()


def test_a_spelling_that_only_new_data_has_is_named_when_predicting():
    predictor = sgc.load(train(one_column(["1.5", "NA", "2.5", "4.5"] * 3)).out)
    with pytest.warns(UserWarning, match=r"^Taken for a missing value: 'unknown' in 'value'\.$"):
        predictor.predict({"value": ["NA", "unknown", "3"]})


@pytest.mark.parametrize(
    ("cells", "settings", "categories"),
    [
        (["00501", "10001", "0501"] * 2, {}, ["00501", "0501", "10001"]),
        (["7", "30", "5"] * 2, {"categorical": "value"}, ["30", "5", "7"]),
        (["1.1", "1.10", "1.2"] * 2, {"categorical": "value"}, ["1.1", "1.10", "1.2"]),
    ],
)
def test_codes_are_categories(cells, settings, categories):
    found = definition(one_column(cells), **settings)
    assert sorted(found.prepared.preprocessor.inputs.columns[0].categories) == categories
    assert len(np.unique(found.data.train.inputs, axis=0)) == 3


def test_a_list_of_categorical_columns_is_no_sweep():
    assert [model.categorical for model in load_config(None, {"categorical": ["a", "b"], "models": 1}).models] == [
        "a,b"
    ]


@pytest.mark.parametrize(
    ("cells", "line"),
    [
        (["Tea", "tea", "juice"] * 2, "Taken for one category: 'Tea' and 'tea' in 'value'."),
        ([f"{number * 7:04}" for number in range(9)], "without their leading zeros: 'value'"),
        (["950", "1.2K"], "K as a thousand, M as a million and B as a billion: 'value'"),
        ([f"k{min(row, 25)}" for row in range(60)], "counts as none: 'value (25)'"),
    ],
)
def test_a_guess_is_named(cells, line):
    assert line in said(definition(one_column(cells)))


def test_an_own_model_that_was_sized_for_numeric_codes_still_trains_and_resumes():
    frame = pd.DataFrame({"zone": pd.Categorical([3, 5, 9] * 8), "size": np.arange(24) / 7, "label": [0, 1] * 12})
    wide, narrow = (train(frame, model=nn.Linear(width, 2), out=f"run-{width}") for width in (4, 2))
    assert [any("categories of 'zone'" in note for note in run.notes) for run in (wide, narrow)] == [False, True]
    assert sgc.resume("run-2", steps=4, quiet=True).models[0].steps == 4


@pytest.mark.parametrize(
    "below",
    [
        [[], ["Source:", None, "own figures"]],
        [["Source: own figures"]],
        [[], ["Notes"], ["1 Provisional", None, None, "see annex"], [], ["Total respondents", 9]],
    ],
)
@pytest.mark.parametrize("suffix", [".csv", ".xlsx"])
def test_notes_below_a_table_are_left_out_and_counted(below, suffix):
    rows = [["a", "b", "label"], *([number / 4, number % 4, "pq"[number % 2]] for number in range(9)), *below]
    if suffix == ".csv":
        path = saved("".join(",".join("" if cell is None else str(cell) for cell in row) + "\n" for row in rows))
    else:
        book = openpyxl.Workbook()
        for row in rows:
            book.active.append(row)
        path = "file.xlsx"
        book.save(path)
    found = definition(path)
    assert (found.classes, len(found.data.train)) == (["p", "q"], 9)
    assert f"Left out {sum(map(bool, below))} row" in said(found)


def test_rows_of_data_below_a_blank_row_stay():
    assert len(definition(saved("a,b,label\n1,2,p\n2,3,q\n\n3,,p\n\n4,1,q\n")).data.train) == 4


def test_a_workbooks_numbers_are_never_reread_as_text():
    book = openpyxl.Workbook()
    for row in [
        ["x", "code", "label"],
        [1.234, 501, "1.1"],
        ["2,5", 7, "1.10"],
        *[[3, 501, "1.1"], [4, 7, "1.10"]] * 2,
    ]:
        book.active.append(row)
    for cell in book.active["B"][1:]:
        cell.number_format = "00000"
    book.save("file.xlsx")
    found = definition("file.xlsx")
    assert found.data.train.inputs[:2].tolist() == [[pytest.approx(1.234), 1, 0], [2.5, 0, 1]]
    assert found.classes == ["1.1", "1.10"]


@pytest.mark.parametrize(("line", "name"), [("lr =\u00a00.1", "no-break space"), ("seed = \u22121", "minus sign")])
def test_a_character_that_only_looks_plain_is_named_in_a_config(line, name):
    with pytest.raises(sgc.InputError, match=f"line 2: it has a {name}"):
        load_config(saved(f'name = "a\u00a0b"\n{line}\n', "run.toml"), {})
