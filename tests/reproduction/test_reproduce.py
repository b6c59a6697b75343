"""`sgc reproduce`, at a small size. Its figures are held against `sgc simulate` and the paper's formulas."""

import csv
import json
import re
import shutil
import statistics
from pathlib import Path

import pytest

import sgc
from sgc.cli.main import main
from sgc.reproduction import tasks, writing
from sgc.runs.event_log import read_events
from tests.support import own_coding
from tests.support.project import ROOT, TRACES, needs_traces

EXAMPLES = ROOT / "examples" / "coding"
SMALL = ["--workers", "8", "--jobs", "16", "--repeats", "2"]
RULES = {"close": "paper", "code": "cyclic"}


def reproduce(capsys, *flags):
    assert main(["reproduce", "--json", *map(str, flags)]) == 0
    result = json.loads(capsys.readouterr().out)
    return {item["name"]: item for item in result["items"]}, result


def table(name):
    return list(csv.DictReader(Path("paper", f"{name}.csv").read_text().splitlines()))


@pytest.fixture
def figures(monkeypatch):
    """The lines of each figure's first panel, by the figure's name and the line's label."""
    lines = {}
    add = writing.Writer.add

    def keep(writer, name, title, item):
        if item.figure:
            lines[name] = {line.get_label(): line.get_xydata() for line in item.figure.axes[0].lines}
        return add(writer, name, title, item)

    monkeypatch.setattr(writing.Writer, "add", keep)
    return lines


def test_every_item_is_written_with_the_examples_beside_the_papers_schemes(capsys, figures):
    own = ["--scheme", f"{EXAMPLES}/retry.py:Retry", "--code", f"{EXAMPLES}/binary.py:binary"]
    items, result = reproduce(capsys, *SMALL, *own)
    statuses = {name: item["status"] for name, item in items.items() if item["status"] != "simulated"}
    assert statuses == {"figure-2b": "trained", "figure-11": "computed", "table-4": "measured"}
    page = Path(result["page"]).read_text()
    for name, item in items.items():
        starts = {"csv": b"", "tex": b"\\begin{tabular}"} if "table" in name else {"pdf": b"%PDF", "png": b"\x89PNG"}
        assert item["files"] == [f"{name}.{suffix}" for suffix in starts]
        assert all(Path("paper", f"{name}.{suffix}").read_bytes().startswith(each) for suffix, each in starts.items())
        assert f"{item['title']} ({item['status']})" in page
    assert "do not compare" in result["notes"][0]

    rows = {row["Scheme"]: row for row in table("table-1")}
    assert [row["Published run time, s"] for row in rows.values()] == [
        "891.37",
        "994.22",
        "1064.96",
        "1307.79",
        *[""] * 5,
    ]
    for label in ("m-sgc:B=1,W=2,lambda=1", "retry.py:Retry", "gc:s=1 --code binary.py:binary"):
        scheme, _, code = re.sub(r"\w+\.py", lambda name: str(EXAMPLES / name[0]), label).partition(" --code ")
        settings = RULES | {"scheme": scheme, "code": code or "cyclic", "workers": 8, "jobs": 16}
        seconds = [sgc.simulate(seed=seed, **settings).seconds for seed in (0, 1)]
        assert float(rows[label]["Simulated run time, s"]) == pytest.approx(statistics.mean(seconds), abs=0.051)
        assert float(rows[label]["Deviation, s"]) == pytest.approx(statistics.stdev(seconds), abs=0.051)
        assert figures["figure-2a"][label][-1] == pytest.approx([statistics.mean(seconds), 16])
        assert figures["figure-2b"][label][-1, 1] < figures["figure-2b"][label][0, 1]
    assert sum(row["Chosen"].startswith("retry.py:Retry:s=") for row in table("table-3")) == 5
    assert "retry.py:Retry" in figures["figure-18"]

    loads = figures["figure-11"]
    for window, load in loads["m-sgc"]:
        assert load == pytest.approx(5 * (window + 2) / (20 * (3 + 5 * (window - 1))))
    assert loads["sr-sgc"][:4].tolist() == [[4, 0.15], [7, 0.15], [10, 0.1], [13, 0.1]]
    assert loads["lower bound"][0] == pytest.approx([4, 6 / (20 * 3 + 3 * 16)])


@needs_traces
def test_a_trace_gives_the_authors_own_results(capsys):
    flags = ["--trace", TRACES / "cnn-canada.csv", "--jobs", 26, "--repeats", 1, "--seconds-per-sample", 0.00054]
    items, _ = reproduce(capsys, *flags, "--item", "table-1", "--item", "figure-1", "--item", "figure-16")
    seconds = [float(row["Simulated run time, s"]) for row in table("table-1")]
    assert seconds == pytest.approx([34.916, 36.105, 36.856, 40.971], rel=0.03)
    assert [items[name]["status"] for name in ("figure-1", "figure-16", "figure-20")] == [
        "measured",
        "skipped",
        "skipped",
    ]


def test_a_name_stays_text_and_a_refused_row_is_named(capsys):
    name = "=$a_%&<b>.py"
    shutil.copy(own_coding.__file__, name)
    flags = [
        "--scheme",
        f"{name}:Plain:s=2",
        "--code",
        f"{name}:repetition",
        "--item",
        "table-1",
        "--item",
        "figure-2a",
    ]
    _, result = reproduce(capsys, *SMALL, *flags)
    assert table("table-1")[4]["Scheme"] == f"'{name}:Plain:s=2"
    assert r"=\$a\_\%\&\textless{}b\textgreater{}.py" in Path("paper/table-1.tex").read_text()
    assert "<b>" not in Path("paper/index.html").read_text()
    assert "s + 1 must divide n" in result["notes"][-1]


def test_only_its_own_files_are_replaced(capsys):
    flags = ["reproduce", *SMALL, "--item", "figure-11"]
    assert [main(flags), main(flags)] == [0, 0]
    Path("figure-1.pdf").write_text("mine")
    assert main([*flags, "--out", "."]) == 2
    assert "sgc did not write it" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--item table-2", "the paper has no item"),
        ("--scheme solo", "no fixed way to split a batch"),
        ("--scheme auto", "no fixed way to split a batch"),
        (f"--scheme {own_coding.__file__}:NeverRetries", "misses its delay"),
        ("--code cylic", "'groups', 'cyclic' or FILE.py:NAME"),
        ("--workers 1", "at least 2 workers"),
        ("--resnet-trace missing.csv", "missing.csv"),
        ("--fleet lambda --latencies gilbert-elliott", "measures its own latencies"),
    ],
)
def test_bad_input_is_refused_before_any_work(flags, message, capsys):
    assert main(["reproduce", *flags.split()]) == 2
    assert message in capsys.readouterr().err
    assert not Path("paper").exists()


def test_lambda_shows_the_cost_and_never_starts_unasked(endpoint, capsys):
    assert main(["reproduce", "--function", "function", "--store", str(endpoint.store)]) == 2
    error = capsys.readouterr().err
    assert float(re.search(r"Estimated cost: \$([\d.]+) for 46 runs", error)[1]) > 100
    assert "--yes" in error
    assert not endpoint.requests


@pytest.mark.slow
def test_lambda_trains_and_measures_on_real_workers(endpoint, capsys):
    endpoint.latency = lambda request: 0.2
    flags = ["--workers", 4, "--jobs", 8, "--repeats", 1, "--batch-size", 32, "--max-cost", 1]
    items, result = reproduce(capsys, *flags, "--function", "function", "--store", endpoint.store)
    assert [items[name]["status"] for name in ("figure-1", "table-1", "figure-2b", "table-3")] == [
        "measured",
        "trained",
        "trained",
        "simulated",
    ]
    runs = [sgc.read(path) for path in sorted(Path("paper/runs").iterdir())]
    assert [float(row["Measured run time, s"]) for row in table("table-1")] == pytest.approx(
        [run.seconds for run in runs], abs=0.2
    )
    assert sum(run.cost_usd for run in runs) < result["cost_usd"] < 1


def test_the_losses_are_those_of_a_real_run(quick_workers):
    run = sgc.train(fleet="local", models=1, steps=3, batch_size=300, lr=0.001, scheme="uncoded", workers=2, quiet=True)
    logged = [job["loss"] for job in read_events(Path(run.out, "events.jsonl"), "job")]
    assert tasks.training_losses(3, 300, 0) == pytest.approx(logged, rel=1e-5)
