"""Tables, traces and configs as spreadsheets and editors save them."""

import codecs
from pathlib import Path

import numpy as np
import pytest

from sgc.config.loading import load_config
from sgc.data.loading import load_dataset
from sgc.errors import InputError
from sgc.estimates.trace_files import read_trace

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


def saved(data, name="file.csv"):
    (path := Path(name)).write_bytes(data if isinstance(data, bytes) else data.encode())
    return path


@pytest.mark.parametrize("form", FORMS)
def test_a_table(form):
    dataset = load_dataset(str(saved(FORMS[form](TABLE))), "kind")
    assert dataset.train.inputs.tolist() == [[1.5, -2], [0.125, 300], [7, 1.25]]
    assert (dataset.train.targets.tolist(), dataset.classes) == ([0, 1, 0], ["café", "tea"])


def test_a_column_of_remarks_is_named_and_can_be_dropped():
    path = str(saved("Remarks,size,kind\nfine,1,a\n,2,b\n"))
    with pytest.raises(InputError, match="pass --drop 'Remarks'"):
        load_dataset(path, "kind")
    assert load_dataset(path, "kind", drop="remarks").train.inputs.tolist() == [[1], [2]]


@pytest.mark.parametrize("form", FORMS)
def test_a_trace(form):
    np.testing.assert_array_equal(read_trace(saved(FORMS[form](TRACE))).seconds, [[0.5, 1.25], [0.75, 2]])


@pytest.mark.parametrize("form", ENCODINGS)
@pytest.mark.parametrize("text", [CONFIG, CONFIG.replace("batch_size", "Batch-Size").replace("paper", "Paper")])
def test_a_config(form, text):
    config = load_config(saved(ENCODINGS[form](text), "run.toml"), {})
    assert (config.run.batch_size, config.run.close, [each.lr for each in config.models]) == (64, "paper", [0.1, 0.2])


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (TABLE.replace("3e2", ""), "row 3, column 'width': the cell is empty"),
        (TABLE.replace("3e2", "n/a"), "row 3, column 'width': 'n/a' is not a plain number"),
        (TABLE.replace("3e2", "nan"), "row 3, column 'width'"),
        (TABLE.replace("3e2", '"1,234"'), "row 3, column 'width': .* may mark decimals or thousands"),
        (TABLE.replace("0.125", "0,125"), "row 3: a cell stands in a column with no name"),
        (TABLE.replace("kind", "kinds"), "no column 'kind'; did you mean 'kinds'"),
        (TABLE.replace("tea", "Café"), "row 3, column 'kind': 'Café' is spelt 'café' elsewhere"),
        (TABLE.replace("tea", "café."), "'café.' is spelt 'café' elsewhere"),
        (TABLE.replace("café", "1"), "row 3, column 'kind': 'tea' is not a plain number"),
        (TABLE.encode("cp1252"), "line 2: this is not UTF-8 text"),
        (b"PK\x03\x04\xff", "not a text file"),
        ("", "is empty"),
        ("length,kind\n", "no rows"),
    ],
)
def test_a_bad_table_is_reported_by_place(data, message):
    with pytest.raises(InputError, match=message):
        load_dataset(str(saved(data)), "kind")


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
