"""Tables, traces and configs as spreadsheets and editors save them."""

import codecs
import gzip
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest

import sgc
from sgc.data.tables import table_reader
from sgc.errors import InputError
from sgc.files.text import Limit
from sgc.planning.trace_reader import read_trace
from sgc.sweeps.expansion import load_config
from tests.support.tables import definition, mixed_frame, said, saved

TABLE = "length,width,kind\n1.5,-2,café\n0.125,3e2,tea\n7,1.250,café\n"
TRACE = "round,worker,samples,seconds\n0,0,16,0.5\n0,1,16,1.25\n1,0,16,0.75\n1,1,16,2\n"
CONFIG = 'batch_size = 64\nclose = "paper"\n[[model]]\nlr = [0.1, 0.2]\n'

ENCODINGS = {
    "plain": str.encode,
    "bom": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "utf-16 big-endian": lambda text: codecs.BOM_UTF16_BE + text.encode("utf-16-be"),
    "utf-16 with no mark": lambda text: text.encode("utf-16-le"),
    "crlf": lambda text: text.replace("\n", "\r\n").encode(),
    "cr": lambda text: text.replace("\n", "\r").encode(),
    "blank lines": lambda text: ("\n" + text.replace("\n", "\n\n")).encode(),
}
LAYOUTS = {
    "tabs": lambda text: text.replace(",", "\t"),
    "semicolons and decimal commas": lambda text: text.replace(",", ";").replace(".", ","),
    "excel's hint": lambda text: "sep=;\n" + text.replace(",", ";"),
    "title": lambda text: "Measurements, second try\n,,\n" + text,
    "empty cells for blank rows": lambda text: text + ",,,\n",
    "upper-case header": lambda text: text.split("\n")[0].upper() + text[text.index("\n") :],
    "spaces": lambda text: text.replace(",", " , "),
    "quotes": lambda text: '"' + text.strip().replace(",", '","').replace("\n", '"\n"') + '"',
    "trailing delimiter": lambda text: text.replace("\n", ",\n"),
    "row numbers": lambda text: "".join(
        f"{row - 1 if row else ''},{line}\n" for row, line in enumerate(text.splitlines())
    ),
}
FORMS = ENCODINGS | {name: lambda text, change=change: change(text).encode() for name, change in LAYOUTS.items()}


@pytest.mark.parametrize("form", FORMS)
def test_a_table(form):
    found = definition(saved(FORMS[form](TABLE)), "kind")
    assert found.data.train.inputs.tolist() == [[1.5, -2], [0.125, 300], [7, 1.25]]
    assert found.data.train.targets.tolist() == [0, 1, 0]
    assert found.prepared.preprocessor.target.labels == ["café", "tea"]


def test_a_windows_code_page_is_read_and_named():
    found = definition(saved(TABLE.encode("cp1252")), "kind")
    assert found.prepared.preprocessor.target.labels == ["café", "tea"]
    assert "read as Windows-1252 (cp1252). If 'café' looks wrong" in said(found)


def _with_a_cover_sheet(frame, path):
    with pd.ExcelWriter(path) as book:
        pd.DataFrame({"about": ["An export"]}).to_excel(book, sheet_name="Cover", index=False)
        frame.to_excel(book, sheet_name="Data", index=False, startrow=2)


def _as_people_write_it(frame, path):
    frame.assign(
        day=frame.day.dt.strftime("%d/%m/%Y"),
        price=frame.price.map("${:,.2f}".format),
        drink=frame.drink.str.upper(),
        member=frame.member.map({True: "yes", False: "No"}),
    ).to_csv(path, index=False, na_rep="n/a")


WRITERS = {
    "a.csv.gz": lambda frame, path: frame.to_csv(path, index=False),
    "a.tsv.xz": lambda frame, path: frame.to_csv(path, sep="\t"),
    "a.csv.bz2": lambda frame, path: frame.to_csv(path, index=False, sep=";", decimal=",", date_format="%d.%m.%Y"),
    "a.parquet": lambda frame, path: frame.astype({"drink": "category"}).to_parquet(path),
    "a.xlsx": lambda frame, path: frame.to_excel(path, index=False),
    "cover.xlsx": _with_a_cover_sheet,
    "written.csv": _as_people_write_it,
    "reversed.csv": lambda frame, path: frame[frame.columns[::-1]].rename(columns=str.upper).to_csv(path, index=False),
    "totals.csv": lambda frame, path: saved(frame.to_csv(index=False) + "Total,,99999,,,,\n", path),
}


@pytest.mark.parametrize("name", WRITERS)
def test_every_form_of_a_table_trains_on_the_same_numbers(name):
    mixed_frame().to_csv("plain.csv", index=False)
    WRITERS[name](mixed_frame(), name)
    plain, other = (definition(path, validation=None, scale=None) for path in ("plain.csv", name))
    assert [digest for digest, _ in other.data.arrays] == [digest for digest, _ in plain.data.arrays]


@pytest.mark.usefixtures("quick_workers")
@pytest.mark.filterwarnings("ignore:Of cover.xlsx", "ignore:Left out row")
def test_every_form_of_a_table_gets_the_same_predictions():
    mixed_frame().to_csv("plain.csv", index=False)
    model = sgc.load(sgc.train(data="plain.csv", target="label", fleet="local", models=1, jobs=20, quiet=True).out)
    new = mixed_frame(seed=1)
    expected = model.predict_proba(new)
    assert np.ptp(expected[:, 0]) > 0.5
    for name, write in WRITERS.items():
        write(new, name)
        np.testing.assert_array_equal(model.predict_proba(name), expected, name)


def test_a_workbooks_percentages_are_as_it_shows_them():
    book = openpyxl.Workbook()
    sheet = book.active
    for row in (["rate", "label"], [0.125, "a"], [0.5, "b"]):
        sheet.append(row)
        sheet.cell(sheet.max_row, 1).number_format = "0.0%"
    book.save("rates.xlsx")
    assert definition("rates.xlsx").data.train.inputs.tolist() == [[12.5], [50]]


@pytest.mark.parametrize("name", ["a.csv.gz", "a.parquet", "a.xlsx"])
def test_a_file_that_is_cut_off_is_named(name):
    WRITERS[name](mixed_frame(), name)
    saved(Path(name).read_bytes()[:-100], name)
    with pytest.raises(InputError, match=rf"{name} (is cut off|cannot be read as a workbook)"):
        definition(name)


def test_a_packed_table_past_the_limit_is_refused(monkeypatch):
    monkeypatch.setattr(table_reader, "_LIMIT", Limit(2**20, "use fewer rows"))
    with pytest.raises(InputError, match="more than the limit of 1 MiB"):
        definition(saved(gzip.compress(b"a,label\n" + b"1,2\n" * 2**19), "large.csv.gz"))


@pytest.mark.parametrize("form", FORMS)
def test_a_trace(form):
    np.testing.assert_array_equal(read_trace(saved(FORMS[form](TRACE))).seconds, [[0.5, 1.25], [0.75, 2]])


@pytest.mark.parametrize("form", ENCODINGS)
@pytest.mark.parametrize("text", [CONFIG, CONFIG.replace("batch_size", "Batch-Size").replace("paper", "Paper")])
def test_a_config(form, text):
    config = load_config(saved(ENCODINGS[form](text), "run.toml"), {})
    assert config.run.batch_size == 64
    assert config.run.close == "paper"
    assert [each.lr for each in config.models] == [0.1, 0.2]


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (TABLE.replace("3e2", "wide"), "row 3, column 'width': 'wide' is not a plain number.*--drop 'width'"),
        (TABLE.replace("3e2", "1e39"), "row 3, column 'width': '1e39' is too large"),
        ("width;kind\n12;a\n1,234;b\n", "row 3, column 'width': .* may mark decimals or thousands"),
        ('width,kind\n1.5,a\n"2,5",b\n1.234,a\n', "row 4, column 'width': .* may mark decimals or thousands"),
        ("day,kind\n01/02/2024,a\n03/04/2024,b\n", "row 2, column 'day': .* the day or the month first"),
        ("cost,kind\n$5,a\n€7,b\n", "row 3, column 'cost': '€7' is not in '\\$'"),
        ("rate,kind\n5%,a\n7%,b\n0.3,a\n", "row 4, column 'rate': '0.3' is not in '%'"),
        (TABLE.replace("3e2", '"3e2'), "row 3: .* a quote that is never closed"),
        (TABLE.replace("tea", "café"), "only one class, 'café'"),
        (TABLE.replace("0.125", "0,125"), "row 3: a cell stands in a column with no name"),
        (TABLE.replace("kind", "kinds"), "no column 'kind'; did you mean 'kinds'"),
        (TABLE.replace("tea", "Café"), "row 3, column 'kind': 'Café' is spelt 'café' elsewhere"),
        (TABLE.replace("tea", "café."), "'café.' is spelt 'café' elsewhere"),
        (TABLE.replace("café", "1"), "row 3, column 'kind': 'tea' is not a plain number"),
        (TABLE.encode() + "1,2,thé".encode("cp1252"), "line 5: this is not UTF-8 text"),
        (b"PK\x03\x04\xff", "not a text file"),
        ("", "is empty"),
        ("length,kind\n", "no rows"),
    ],
)
def test_a_bad_table_is_reported_by_place(data, message):
    with pytest.raises(InputError, match=message):
        definition(saved(data), "kind")


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (TRACE.replace("seconds", "time"), "no column 'seconds'"),
        (TRACE.replace("0.75", "-0.75"), "row 4, column 'seconds': -0.75 is negative"),
        (TRACE.replace("1,1,16", "1,0,16"), "row 5: round 1 has worker 0 twice"),
        (TRACE.replace("1,1,16", "1,1.5,16"), "row 5, column 'worker': 1.5 is not a whole number"),
        ("round,worker,samples,seconds,format\n0,0,1,1,2\n", "later format"),
    ],
)
def test_a_bad_trace_is_reported_by_place(data, message):
    with pytest.raises(InputError, match=message):
        read_trace(saved(data))
