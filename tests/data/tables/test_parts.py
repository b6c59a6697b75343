"""A folder of parts reads as the one table that pandas makes of it."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from sgc.data.items_file import read_items
from sgc.data.readers import is_table
from sgc.data.tables.table_reader import TableReader
from sgc.errors import InputError
from tests.support.wheels import write_files

FOLDER = Path("parts")
FRAME = pd.DataFrame({"x": np.arange(24) / 4, "n": np.arange(24), "city": ["a b", "c/d", "e"] * 8})


def rows(*, streamed):
    tables = TableReader().stream(FOLDER, ()) if streamed else [TableReader().read(FOLDER, ())]
    texts = [(table.names, [table.texts(index).to_pylist() for index in range(3)]) for table in tables]
    found = [dict(zip(names, row, strict=True)) for names, columns in texts for row in zip(*columns, strict=True)]
    return [(float(row["x"]), int(float(row["n"])), row["city"]) for row in found]


@pytest.mark.parametrize("streamed", [False, True])
@pytest.mark.parametrize("suffix", ["snappy.parquet", "csv", "csv.gz"])
def test_parts_as_spark_and_dask_write_them(suffix, streamed):
    write_files(FOLDER, {"_SUCCESS": "", ".part.0.crc": "x", "_temporary/0/a.txt": "x"})
    for number in range(13):  # The last part has no rows, and some have their columns in another order.
        part = FRAME[2 * number : 2 * number + 2].iloc[:, :: 1 if number % 2 == 0 else -1]
        write = part.to_parquet if "parquet" in suffix else part.to_csv
        write(FOLDER / f"part.{number}.{suffix}", index=False)
    assert is_table(FOLDER)
    assert rows(streamed=streamed) == list(FRAME.itertuples(index=False, name=None))


@pytest.mark.parametrize("streamed", [False, True])
def test_a_partition_s_folder_gives_its_column(streamed):
    FRAME.to_parquet(FOLDER, partition_cols=["city"])
    assert rows(streamed=streamed) == list(pd.read_parquet(FOLDER).itertuples(index=False, name=None))


def test_whole_numbers_and_missing_columns_join_their_floats():
    FOLDER.mkdir()
    for number, values in enumerate([[1, 2], [0.5], [None]]):
        pd.DataFrame({"x": values}).to_parquet(FOLDER / f"{number}.parquet")
    assert [item["x"] for item in read_items(FOLDER)] == [1, 2, 0.5, None]


@pytest.mark.parametrize(
    ("second", "message"),
    [
        (FRAME.rename(columns={"n": "m"}), r"1\.parquet differs from .*0\.parquet in the columns 'm', 'n'"),
        (FRAME.drop(columns="x"), "in the columns 'x'"),
        (FRAME.astype({"n": str}), r"the column 'n' is .* in .*\.parquet and .* in .*\.parquet"),
    ],
)
def test_parts_whose_columns_differ_are_named(second, message):
    FOLDER.mkdir()
    FRAME.to_parquet(FOLDER / "0.parquet")
    second.to_parquet(FOLDER / "1.parquet")
    with pytest.raises(InputError, match=message):
        TableReader().read(FOLDER, ())


@pytest.mark.parametrize("files", [["labels.csv", "cat/1.png"], ["a.csv", "x.npy"], ["train/a.csv", "test/a.csv"]])
def test_a_folder_with_anything_else_is_no_table(files):
    write_files(FOLDER, dict.fromkeys(files, "a\n1\n"))
    assert not is_table(FOLDER)
