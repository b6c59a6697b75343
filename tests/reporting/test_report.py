import itertools
import json
import os
import re
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest

import sgc
from sgc.cli.main import main
from sgc.reporting import charts as charts_module
from sgc.reporting.fleet_charts import burst_lengths
from sgc.reporting.progress_charts import progress_charts
from sgc.runs.event_log import read_events
from sgc.runs.folder import RunFolder
from tests.support.project import need_tool
from tests.support.training import as_flags, small_run

pytestmark = [pytest.mark.usefixtures("quick_workers"), pytest.mark.slow]

FLEET = {"Straggler map", "Burst lengths", "Latency distribution", "Latency against load", "Parameter landscape"}
PROGRESS = {"Steps against time", "Loss against time", "Loss against dollars"}
HOSTILE = "<script>document.title='ran'</script> $\\frac$"


def charts(path):
    return set(re.findall(r'<img alt="(.*?)" src="data:image/png', Path(path).read_text()))


def test_burst_lengths():
    late = np.array([[1, 1, 0, 1], [0, 0, 0, 0], [0, 1, 1, 1]], bool).T
    assert burst_lengths(late).tolist() == [2, 1, 3]


def test_a_browser_loads_the_page_and_names_stay_text(tmp_path):
    browser = shutil.which("chromium") or shutil.which("google-chrome")
    need_tool(browser, "Chromium is not on PATH")
    sgc.train(quiet=True, **small_run(name=HOSTILE, out="run"))
    assert main(["report", "run"]) == 0
    assert charts("run/report.html") == FLEET | PROGRESS
    assert not re.search(r'(src|href)="(?!data:)', Path("run/report.html").read_text())
    # The page may run no script, so a frame around it looks inside.
    Path("look.html").write_text(
        '<iframe src="run/report.html" onload="const page = this.contentDocument; document.body.textContent = '
        "JSON.stringify([[...page.images].map(image => image.naturalWidth), page.scripts.length, "
        "page.body.innerText.includes('document.title')])\"></iframe>"
    )
    flags = "headless disable-gpu disable-quic no-first-run disable-background-networking disable-component-update"
    flags += f" disable-sync allow-file-access-from-files dump-dom user-data-dir={tmp_path / 'profile'}"
    flags += " no-sandbox" if os.geteuid() == 0 else ""
    command = [browser, *(f"--{flag}" for flag in flags.split()), "--host-resolver-rules=MAP * ~NOTFOUND"]
    page = subprocess.run([*command, (tmp_path / "look.html").as_uri()], capture_output=True, text=True).stdout
    widths, scripts, name_is_shown = json.loads(re.search("<body>(.*?)\n?</body>", page, re.DOTALL)[1])
    assert len(widths) == 8
    assert min(widths) > 500
    assert scripts == 0
    assert name_is_shown


def test_a_comparison_a_trace_and_an_unfinished_run():
    assert main(["compare", *as_flags(small_run(out="all")), "--repeats", "1"]) == 0
    Path("all/5-hedged-1/result.json").unlink()
    assert main(["report", "all"]) == main(["report", "all/1-uncoded-1/trace.csv"]) == 0
    assert main(["report", "all/5-hedged-1", "all/2-gc-1", "--out", "two.html"]) == 0
    assert charts("all/report.html") == charts("two.html") == FLEET | PROGRESS
    assert charts("all/1-uncoded-1/trace.report.html") == FLEET | {"Steps against time"}
    assert "has not finished" in Path("two.html").read_text()


def test_a_large_sweeps_summary_and_page_lead_with_the_models_and_stay_short(capsys):
    search = f'lr = {{low = 1e-3, high = 1, log = true}}\n"args.hidden" = [2, 4]\nname = [{json.dumps(HOSTILE)}, "b"]'
    Path("search.toml").write_text(f"[search]\n{search}\noptimizer = ['adam', 'sgd']")
    sweep = small_run(scheme="solo", model="mlp", models=256, jobs=2048, trials=256, validation=0.3, eval_every=2)
    del sweep["lr"], sweep["optimizer"]
    assert main(["train", "--config", "search.toml", *as_flags(sweep), "--out", "run"]) == main(["report", "run"]) == 0
    printed = capsys.readouterr().out
    page = Path("run/report.html").read_text()
    best = max(model["accuracy"] for model in json.loads(Path("run/result.json").read_text())["models"])
    assert len(printed.splitlines()) < 50
    assert f"{best:.1%}" in printed.split("─\n")[1].splitlines()[0]
    assert re.findall(r'<img alt="(.*?)"', page) == [
        *("Validation accuracy", "Validation loss"),
        *(f"Accuracy against {name}" for name in ("args.hidden", "lr", "optimizer")),
        *("Confusion matrix", "Loss against time", "Steps against time"),
    ]
    assert page.count("<polyline") == 12
    assert "█" not in page
    assert "<script" not in page


def test_lines_have_gaps_where_models_wait_and_legends_cover_no_curve(monkeypatch):
    drawn = {}
    monkeypatch.setattr(charts_module, "finish", lambda title, _, axes: drawn.update({title: axes}))
    sweep = small_run(scheme="solo:steps=10", workers=1, models=3, jobs=90, name="a long name " * 9, out="run")
    sgc.train(quiet=True, **sweep)
    progress_charts({"run": [RunFolder.existing("run")]})
    axes = drawn["Loss against time"]
    segments = list(read_events(Path("run/events.jsonl"), "leg"))
    for model, line in enumerate(axes.lines):
        times = line.get_xdata()
        joined = [(start, stop) for start, stop in itertools.pairwise(times) if start < stop]
        others = [(each["started_at"], each["time"]) for each in segments if each["model"] != model]
        assert len(joined) >= 27
        assert not any(start <= began and ended <= stop for start, stop in joined for began, ended in others)
    figure = axes.get_figure()
    figure.draw_without_rendering()
    legend = figure.legends[0].get_window_extent()
    assert not legend.overlaps(axes.get_tightbbox())
    assert legend.x1 <= figure.bbox.x1
