"""Absurd inputs, and runs that are too long to hold in memory."""

import csv
import io
import json
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import sgc
from sgc.cli.main import main
from sgc.data.tables import parquet, table
from sgc.planning.trace_reader import read_trace
from sgc.reporting import progress_charts, report
from sgc.runs import event_log
from sgc.runs.folder import RunFolder
from tests.support.training import small_run

CONFIGS = {
    "3,000 dots": "args" + ".a" * 3000 + " = 1",
    "40,000 dots": "a" + ".a" * 40_000 + " = 1",
    "quoted dots in a header": "[args" + ' . "a"' * 40_000 + "]",
    "nested tables": "args = " + "{a.a.a.a.a.a.a.a.a = " * 100 + "1" + "}" * 100,
    "5,000 digits": "workers = " + "9" * 5000,
    "hexadecimal": "seed = 0x" + "f" * 5000,
    "90,000 tables": "[[model]]\n" * 90_000,
    "many grids": f"lr = {[0.1] * 4000}\n" + "[[model]]\n" * 4000,
    "a long key": "a" * 500_000 + " = 1",
    "a long value": f'optimizer = "{"a" * 500_000}"',
    "a long number in a scheme": f'scheme = "gc:s={"9" * 5000}"',
}


def assert_one_line(code, said):
    assert code == 2, said[:500]
    assert said.count("\n") == 1, said[:500]
    assert len(said) < 2100, said[:500]


@pytest.mark.parametrize("name", CONFIGS)
def test_an_absurd_config_is_refused_in_one_line(name, capsys):
    Path("run.toml").write_text(CONFIGS[name])
    assert_one_line(main(["train", "--fleet", "local", "--config", "run.toml"]), capsys.readouterr().err)


@pytest.mark.parametrize("shape", [(10**30, 6), (10**12, 6), (10**30, 0)])
def test_an_array_that_claims_too_much_is_refused_before_torch_loads(shape):
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(header, {"descr": "<f4", "fortran_order": False, "shape": shape})
    with zipfile.ZipFile("huge.npz", "w") as archive:
        for name in ("x.npy", "y.npy"):
            archive.writestr(name, header.getvalue())
    script = "import sys; from sgc.cli.main import main; print(main(sys.argv[1:]), 'torch' in sys.modules)"
    done = subprocess.run([sys.executable, "-c", script, "train", "--data", "huge.npz"], capture_output=True, text=True)
    code, loaded = done.stdout.split()
    assert_one_line(int(code), done.stderr)
    assert loaded == "False"


@pytest.mark.usefixtures("quick_workers")
def test_the_trace_is_written_as_calls_end_and_not_from_the_record(monkeypatch):
    read = []
    read_events = event_log.read_events
    monkeypatch.setattr(
        event_log, "read_events", lambda *given: (read.append(each) or each for each in read_events(*given))
    )
    sgc.train(quiet=True, **small_run(out="run"))
    sgc.resume("run", quiet=True, jobs=24, scheme="hedged")
    assert not read
    Path("run/trace.csv").unlink()
    sgc.resume("run", quiet=True, jobs=32, scheme="gc")
    sgc.resume("run", quiet=True, jobs=40)
    events = map(json.loads, Path("run/events.jsonl").read_text().splitlines())
    with open("run/trace.csv") as file:
        written = [float(row["seconds"]) for row in csv.DictReader(file)]
    assert written == [event["seconds"] for event in events if event.get("traced")]
    assert read_trace(Path("run/trace.csv")).answered.sum() == len(written)


@pytest.mark.usefixtures("quick_workers")
def test_rounds_that_are_taken_again_after_a_crash_get_rows_of_their_own():
    run = sgc.train(quiet=True, **small_run(out="run", scheme="uncoded"))
    Path("run/events.jsonl").write_text(Path("run/events.jsonl").read_text() * 2)
    event_log.EventLog(RunFolder(Path("run")), None, 6).close()
    assert len(read_trace(Path("run/trace.csv")).seconds) == 2 * run.rounds


def test_a_trace_is_read_in_pieces_in_any_order(monkeypatch):
    monkeypatch.setattr(table, "_PIECE_CELLS", 1)
    seconds = np.random.default_rng(0).random((100, 7))
    lines = [f"{row},{worker},1,{seconds[row, worker]}\n" for row, worker in np.ndindex(seconds.shape)]
    np.random.default_rng(0).shuffle(lines)
    Path("trace.csv").write_text("round,worker,samples,seconds\n" + "".join(lines))
    np.testing.assert_array_equal(read_trace(Path("trace.csv")).seconds, seconds)
    Path("trace.csv").write_text("round,worker,samples,seconds\n" + "".join([*lines, lines[0]]))
    with pytest.raises(sgc.InputError, match=r"row 702: .* twice"):
        read_trace(Path("trace.csv"))


@pytest.mark.usefixtures("quick_workers")
def test_a_report_holds_only_so_much_of_a_long_run(monkeypatch):
    sgc.train(quiet=True, **small_run(out="run", jobs=202, scheme="uncoded", workers=2))
    monkeypatch.setattr(progress_charts, "_MOST_POINTS", 0)
    monkeypatch.setattr(progress_charts, "_POINTS_PER_MODEL", 10)
    monkeypatch.setattr(report, "_MOST_CALLS", 100)
    jobs, segments = progress_charts._thinned(RunFolder(Path("run")))
    assert 20 <= len(jobs) <= 44
    assert progress_charts._steps_done(jobs, segments)[1][-1] == 202
    assert main(["report", "run"]) == 0
    assert "From the first" in Path("run/report.html").read_text()


def test_a_parquet_trace_is_held_to_the_limit_of_cells(monkeypatch):
    monkeypatch.setattr(parquet, "MAX_CELLS", 7)
    pd.DataFrame({"round": [0, 1], "worker": 0, "samples": 1, "seconds": 0.5}).to_parquet("trace.parquet")
    with pytest.raises(sgc.InputError, match="8 cells and the limit is 7"):
        read_trace(Path("trace.parquet"))
