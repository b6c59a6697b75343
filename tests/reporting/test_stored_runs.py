"""`sgc runs`, `sgc show` and `sgc.read`, on runs in every state."""

import json
import os
import re
import shutil
import signal
import subprocess
import sys
from pathlib import Path
from statistics import fmean

import pytest

import sgc
from sgc.cli.main import main
from tests.support.masters import exit_code, master, training
from tests.support.project import ROOT
from tests.support.training import make_data, small_run

pytestmark = pytest.mark.usefixtures("quick_workers")

RELEASED = sorted(path.parent for path in (ROOT / "tests" / "releases").rglob("config.json"))


def train(name, **settings):
    return sgc.train(quiet=True, **small_run(**{"validation": 0.2, "scheme": "solo", "out": f"runs/{name}"} | settings))


def printed(capsys, *arguments):
    capsys.readouterr()
    assert main(list(map(str, arguments))) == 0
    return capsys.readouterr().out


def test_a_run_is_read_by_path_by_name_and_as_latest():
    first = train("first")
    second = train("second", lr=[0.1, 0.3])
    assert (sgc.read(first.out), sgc.read("first"), sgc.read("latest")) == (first, first, second)
    longer = sgc.resume("first", quiet=True, jobs=16)
    assert sgc.read("latest") == longer
    assert len(sgc.load("latest").predict(make_data())) == 90
    shutil.move("runs/second", "moved")
    assert all(Path(model.weights).exists() for model in sgc.read("moved").models)
    with pytest.raises(sgc.InputError, match="did you mean 'first'"):
        sgc.read("frist")


def test_with_no_runs_each_command_says_so(capsys):
    assert "runs/ holds no runs" in printed(capsys, "runs")
    for command in (
        "show latest",
        "logs latest",
        "resume latest",
        "export latest --out m.pt2",
        "runs absent",
        "show .",
    ):
        assert main(command.split()) == 2
        assert len(capsys.readouterr().err.splitlines()) == 1


def test_the_frame_has_a_row_for_each_model():
    run = train("sweep", lr=[0.1, 0.3], steps=[3, 4], jobs=None)
    frame = run.to_frame()
    assert frame[["lr", "setting.steps"]].values.tolist() == [[each.swept["lr"], each.steps] for each in run.models]
    assert frame["auc"].tolist() == [model.metrics["auc"] for model in run.models]


def test_runs_are_listed_and_set_side_by_side(capsys):
    runs = [train("slow", lr=0.001), train("fast\x1b[2J", scheme="m-sgc")]
    shutil.copytree("runs/slow", "runs/broken")
    Path("runs/broken/result.json").write_text("{")
    os.utime("runs/broken/config.json", (0, 0))
    listed = json.loads(printed(capsys, "runs", "--json"))["runs"]
    assert [run["status"] for run in listed] == ["finished", "finished", "damaged"]
    assert [run["best_score"] for run in listed[:2]] == [fmean(m.accuracy for m in run.models) for run in runs[::-1]]
    text = printed(capsys, "runs")
    assert "$" not in text
    assert "\x1b" not in text
    assert "result.json is damaged" in text

    text = printed(capsys, "show", *(run.out for run in runs))
    assert re.search(r"(?m)^lr +0.001 +0.3 *$", text)
    assert re.search(rf"(?m)^Accuracy +{listed[1]['best_score']:.1%} ± \S+ +{listed[0]['best_score']:.1%} ±", text)
    assert "optimizer" not in text
    assert json.loads(printed(capsys, "show", "slow", "--json")) == json.loads(json.dumps(runs[0].to_dict()))


@pytest.mark.slow
@pytest.mark.parametrize("scheme", ["solo:steps=20", "hedged:shards=1"])
def test_a_run_is_seen_while_it_runs_and_after_it_is_killed_or_interrupted(scheme, capsys):
    def has_scores():
        return Path("runs/long/config.json").exists() and all(model.metrics for model in sgc.read("long").models)

    settings = small_run(scheme=scheme, models=2, jobs=10**6, validation=0.2, eval_every=5, out="runs/long")
    with master(training(settings), until=has_scores):
        live = sgc.read("long")
        assert live.status == "running"
        assert all(model.curve and model.steps for model in live.models)
        assert "Running: 2 models" in printed(capsys, "show", "long")
        printed(capsys, "report", "long")
        assert "Validation accuracy" in Path("runs/long/report.html").read_text()
    assert re.search(r"long .* killed +2 +accuracy \d", printed(capsys, "runs"))
    assert "sgc resume runs/long" in printed(capsys, "show", "latest")

    def is_training():
        return sgc.read("long").jobs > killed.jobs + 100

    killed = sgc.read("long")
    with master(["resume", "long"], until=is_training) as process:
        assert exit_code(process, signal.SIGINT, 60) == 130
    assert sgc.read("long").status == "interrupted"


@pytest.mark.parametrize("folder", RELEASED, ids=lambda path: "-".join(path.parts[-2:]))
def test_released_folders_are_read_finished_or_not_and_stay_unchanged(folder, capsys):
    shutil.copytree(folder, "runs/old")
    before = {path: path.stat().st_mtime_ns for path in Path("runs").rglob("*")}
    for command in ("runs", "show old", "show old latest", "logs old"):
        printed(capsys, *command.split())
    assert {path: path.stat().st_mtime_ns for path in Path("runs").rglob("*")} == before
    if not Path("runs/old/result.json").exists():
        stored_status = Path("runs/old/run-status.json").exists()
        assert sgc.read("old").status == ("failed" if stored_status else "unfinished")
        return
    stored = json.loads(Path("runs/old/result.json").read_text())
    assert sgc.read("old").to_frame()["loss"].tolist() == [model["loss"] for model in stored["models"]]
    Path("runs/old/result.json").unlink()
    unfinished = sgc.read("old")
    assert [model.steps for model in unfinished.models] == [model["steps"] for model in stored["models"]]
    assert (unfinished.status, unfinished.invocations) == ("unfinished", stored["invocations"])


def test_looking_at_runs_loads_no_heavy_library(monkeypatch):
    monkeypatch.delenv("AWS_ACCESS_KEY_ID")  # With credentials, `sgc runs` also asks AWS for the detached runs.
    train("done")
    shutil.copytree(ROOT / "tests/releases/d00585c/killed", "runs/killed")
    script = """if True:
        import sys, sgc
        from sgc.cli.main import main
        for command in ("runs", "show done", "show killed", "show done killed", "logs done"):
            assert main(command.split()) == 0
        sgc.read("killed")
        print({"torch", "matplotlib", "pyarrow", "boto3", "pandas"} & set(sys.modules))
    """
    assert subprocess.check_output([sys.executable, "-c", script], text=True).splitlines()[-1] == "set()"
