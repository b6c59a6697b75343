"""The fast ways of reading a table give what the plain ways give."""

import csv
import io
import math

import numpy as np
import pyarrow as pa
from hypothesis import given, settings
from hypothesis import strategies as st

from sgc.data.cells import bulk
from sgc.data.cells.dates import read_date
from sgc.data.cells.numbers import read_number
from sgc.data.tables import delimited
from sgc.data.tables.header import Block
from sgc.data.tables.table_reader import TableReader
from sgc.files import text
from tests.support.tables import saved

NUMBER_PARTS = [
    *"0019.,",
    "000",
    "234",
    "5",
    " ",
    "'",
    "$",
    "€",
    "-",
    "(",
    ")",
    "%",
    "K",
    "M",
    "kg",
    "e",
    ":",
    "²",
    "Rs.",
]
NUMBERS = st.lists(st.sampled_from(NUMBER_PARTS), max_size=8).map("".join)
MOMENTS = st.tuples(
    st.datetimes(),
    st.sampled_from(["%Y-%m-%d", "%d/%m/%Y", "%m/%d/%y", "%d %b %Y", "%Y-%m", "%Y-02-30", "no. %Y"]),
    st.sampled_from(["", " %H:%M", "T%H:%M:%S.%f", " %H:%M:%S+05:30", " 25:00"]),
).map(lambda parts: parts[0].strftime(parts[1] + parts[2]))


def assert_reads_each_cell_alike(cells, read_all, read_one):
    found = read_all(pa.array(["skipped", *cells], pa.large_string())[1:])
    for row, cell in enumerate(cells):
        first, second, unit = read_one(cell) or (math.nan, math.nan, "")
        np.testing.assert_allclose(found.values[:, row], [first, second], rtol=1e-14, err_msg=cell)
        assert found.units.distinct[found.units.codes[row]] == unit, cell


@given(st.lists(NUMBERS, max_size=12))
def test_a_column_of_numbers_reads_as_its_cells_do(cells):
    assert_reads_each_cell_alike(cells, bulk.read_numbers, read_number)


@settings(max_examples=150)
@given(st.lists(MOMENTS, max_size=6))
def test_a_column_of_dates_reads_as_its_cells_do(cells):
    assert_reads_each_cell_alike(cells, bulk.read_dates, read_date)


def test_a_file_reads_alike_whichever_of_its_blocks_arrow_takes(monkeypatch):
    generator = np.random.default_rng(0)
    usual = ["1", "2.5", "café", "a,b", 'say "hi"', " x ", ""]
    odd = ["two\nlines", "\u00a0y"]
    rows = [[str(number), *generator.choice(usual + odd * (number % 50 == 0), 2)] for number in range(400)]
    content = io.StringIO()
    csv.writer(content).writerows([["n", "a", "b"], *rows])
    lines = content.getvalue().splitlines(keepends=True)
    for place, line in ((90, "\n"), (170, ",,\n"), (230, "n,a,b\n"), (310, "7\n"), (340, '8, "p,q",r\n')):
        lines.insert(place, line)
    path = saved("".join(lines))

    def read():
        table = TableReader().read(path, ["n"])
        return [column.to_pylist() for column in table.columns], table.lines.tolist(), table.notes

    expected = read()
    assert len(expected[1]) == 402
    monkeypatch.setattr(text, "_BLOCK_BYTES", 100)
    assert sum(isinstance(row, Block) for row in delimited.open_delimited(path, ["n"], None).rows) > 20
    assert read() == expected
