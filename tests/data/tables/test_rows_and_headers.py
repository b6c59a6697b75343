"""Rows are counted as pandas counts them, listed numbers are missing in any spelling, and a header is optional."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import sgc
from sgc.cli.main import main
from tests.support.scoring import AMOUNTS, CLASSES, X, notes_of, train
from tests.support.training import assert_same_weights, weights_of

pytestmark = pytest.mark.usefixtures("quick_workers")

TABLE = pd.DataFrame(X.round(3)).assign(y=CLASSES).set_axis(range(5), axis=1)


@pytest.mark.parametrize("groups", [None, "of all rows", "of the filled rows"])
def test_out_of_fold_rows_count_the_empty_ones(groups):
    lines = pd.DataFrame({"x": X[:, 0], "y": AMOUNTS}).to_csv(index=False).splitlines()
    Path("table.csv").write_text("\n".join([*lines[:9], ",", "", "1.5,", *lines[9:50], ",", ",", *lines[50:]]))
    read = pd.read_csv("table.csv")
    group = {"of all rows": read.index // 4, "of the filled rows": read.dropna(how="all").index // 4}.get(groups)
    run = train(data="table.csv", target="y", folds=2, steps=1, group=group)
    folds = pd.read_csv(f"{run.out}/out-of-fold.csv")
    assert folds.row.tolist() == read.dropna().index.tolist()
    assert groups is None or set(folds.fold.groupby(folds.row // 4).nunique()) == {1}


@pytest.mark.parametrize("cell", ["-999", "-999,0", "-999,000"])
def test_a_listed_number_is_missing_under_a_decimal_comma(cell):
    rows = [f"{x:.2f};{3 * x:.2f}".replace(".", ",") for x in X[:, 0]]
    Path("clean.csv").write_text("\n".join(["x;y", *rows]))
    Path("gaps.csv").write_text("\n".join(["x;y", f"1,5;{cell}", *rows]))
    found, expected = (train(data=name, target="y", missing=-999, steps=2) for name in ("gaps.csv", "clean.csv"))
    assert_same_weights(weights_of(found), weights_of(expected), 0)


@pytest.mark.parametrize("style", [{}, {"sep": ";", "decimal": ","}, {"sep": "\t"}, None], ids=str)
@pytest.mark.parametrize("target", [0, 4])
def test_a_table_without_a_header_trains_and_predicts_as_one_with_numbers_for_names(style, target):
    def save(table, name):
        if style is None:
            table.to_excel(f"{name}.xlsx", header=False, index=False)
            return f"{name}.xlsx"
        table.to_csv(f"{name}.csv", header=False, index=False, **style)
        return f"{name}.csv"

    table = TABLE.astype(dict.fromkeys(range(4), float)).round(3)
    expected = train(data=table, target=str(target), steps=2)
    run = train(data=save(table, "all"), header=False, target=target, steps=2)
    assert_same_weights(weights_of(run), weights_of(expected), 1e-6)
    for name in (save(table, "all"), save(table.drop(columns=target), "new")):
        np.testing.assert_allclose(sgc.load(run).predict(name), sgc.load(expected).predict(table), atol=1e-6)
    with pytest.raises(sgc.InputError, match="has 3 columns, and the training table had no header and 5"):
        sgc.load(run).predict(save(table[[1, 2, 3]], "few"))


def test_a_row_that_equals_the_columns_numbers_is_data():
    Path("table.csv").write_text("A title\n" + "0,1\n1,0\n" * 20)
    assert (
        main(["train", "--fleet", "local", "--data", "table.csv", "--no-header", "--target", "1", "--steps", "1"]) == 0
    )
    assert sgc.resume("latest", steps=2, quiet=True).models[0].held_out_rows == 4


@pytest.mark.parametrize("text", ["5.1,3.5,setosa\n4.9,3.0,setosa\n", "1.5;2.5;1\n3.5;0.5;0\n", "red,small\nred,big\n"])
def test_a_missing_header_is_named(text):
    Path("table.csv").write_text(text * 10)
    with pytest.raises(sgc.InputError, match=r"first row looks like data.*header=False"):
        train(data="table.csv", target="label")


def test_a_target_that_matches_a_cell_of_the_first_row_is_warned_of():
    TABLE.to_csv("table.csv", header=False, index=False)
    assert "looks like data" in notes_of(train(data="table.csv", target=str(CLASSES[0]), steps=1))
    TABLE.set_axis(range(2020, 2025), axis=1).to_csv("years.csv", index=False)
    assert "looks like data" not in notes_of(train(data="years.csv", target="2024", steps=1))
