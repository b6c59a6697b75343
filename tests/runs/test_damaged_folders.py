"""Whatever file a run's folder loses, each command gives the undamaged result or names the file."""

import json
import os
import random
import shutil
import subprocess
import sys
import threading
from pathlib import Path
from unittest import mock

import numpy as np
import pytest

import sgc
from sgc.cli.main import main
from sgc.engine.checkpoints.files import CheckpointFiles
from sgc.engine.checkpoints.manager import CheckpointManager
from sgc.engine.monitoring.recorder import Recorder
from sgc.runs.contents import Contents
from tests.support.training import assert_same_weights, make_data, small_run, weights_of

pytestmark = pytest.mark.usefixtures("quick_workers")

STEPS = 8


def train(scheme, **settings):
    own = Path("own.py")
    own.write_text("from torch import nn\ndef net(): return nn.Linear(6, 3)\n")
    models = [{"model": f"{own}:net"}, {"model": "mlp", "args": {"hidden": 4}, "scale": True}]
    sizes = {"models": 2, "jobs": None, "steps": STEPS, "workers": 2, "validation": 0.2, "checkpoint_seconds": 0}
    return sgc.train(quiet=True, **small_run(model=models, scheme=scheme, out="run", **sizes | settings))


def killed_while_extending():
    """Leave the folder as a master does that is killed: with its last checkpoint, and no final list of contents."""
    write = Contents.write
    seen = []

    def interrupt(*_):
        seen.append(1)
        if len(seen) == 3:
            raise KeyboardInterrupt

    with (
        mock.patch.object(Recorder, "stopped", interrupt),
        mock.patch.object(Contents, "write", lambda self, **how: how["is_running"] and write(self, **how)),
        pytest.raises(sgc.SgcError, match="interrupted"),
    ):
        sgc.resume("run", quiet=True, steps=2 * STEPS)


def outcome(arguments, capsys):
    """Return the exit code, all that was said, and what the command wrote."""
    for path in ("out.csv", "out.html"):
        Path(path).unlink(missing_ok=True)
    code = main(arguments.split())
    printed = capsys.readouterr()
    written = [Path(path).read_bytes() for path in ("out.csv", "out.html") if Path(path).exists()]
    if arguments.startswith("resume") and not code:
        models = json.loads(printed.out)["models"]
        written = [(model["steps"], model["metrics"], Path(model["weights"]).read_bytes()) for model in models]
    return code, printed.err, written


def restore():
    shutil.rmtree("run")
    shutil.copytree("whole", "run")


@pytest.mark.slow
@pytest.mark.parametrize("finished", [True, False])
@pytest.mark.parametrize("scheme", ["solo:steps=2", "hedged:shards=2,copies=1"])
def test_any_file_may_be_deleted_or_cut(scheme, finished, capsys, monkeypatch):
    # Drawing takes a second, and the same events give the same drawing.
    monkeypatch.setattr("sgc.reporting.report._fleet", lambda *_: [])
    monkeypatch.setattr("sgc.reporting.report.model_charts", lambda result: [])
    train(scheme)
    if not finished:
        killed_while_extending()
    shutil.copytree("run", "whole")
    commands = ["report run --out out.html", f"predict run {make_data()} --model ensemble --out out.csv"]
    commands += [f"resume run --json --steps {STEPS // 2}", "resume run --json"]
    expected = {command: outcome(command, capsys) for command in commands}
    assert [code for code, _, _ in expected.values()] == [0, 0 if finished else 2, 2, 0]
    final = {path.name: path.read_bytes() for path in Path("run/weights").iterdir()}

    generator = random.Random(0)
    files = sorted(path.relative_to("whole") for path in Path("whole").rglob("*") if path.is_file())
    assert len(files) >= 10
    for file in (file for file in files if file.name != ".lock"):
        for size in (None, generator.randrange(Path("whole", file).stat().st_size - 1)):
            restore()
            if size is None:
                Path("run", file).unlink()
            else:
                os.truncate(Path("run", file), size)
            saved = {path.name: path.read_bytes() for path in Path("run/weights").iterdir()}
            for command in commands:
                code, said, written = outcome(command, capsys)
                is_undamaged = (code, written) == (expected[command][0], expected[command][2])
                assert is_undamaged or file.name in said, (file, size, command, said)
                for path in Path("run/weights").iterdir():
                    assert path.read_bytes() in (saved.get(path.name), final[path.name]), (file, size, command)


@pytest.mark.parametrize(("scheme", "lost"), [("solo", "states"), ("hedged", "checkpoints")])
def test_after_its_checkpoints_are_lost_a_run_must_catch_up_before_it_replaces_weights(scheme, lost):
    run = train(scheme)
    finished = weights_of(run)
    shutil.rmtree(Path("run", lost))
    with pytest.raises(sgc.InputError, match=rf"missing or damaged \(.*/{lost}.*model-0.safetensors, which took 8"):
        sgc.resume("run", quiet=True, steps=2)
    with pytest.raises(sgc.RunError, match="stopped at step 0, so no weights replace"):
        sgc.resume("run", quiet=True, max_cost=0)
    assert_same_weights(weights_of(run), finished, 0)
    assert len(sgc.load("run").predict(make_data())) == 90

    again = sgc.resume("run", quiet=True, max_cost=100)
    assert any(lost in note for note in again.notes)
    assert_same_weights(weights_of(again), finished)


def test_moving_the_weights_away_asks_for_them_to_be_replaced():
    train("solo")
    shutil.rmtree("run/states")
    shutil.move("run/weights", "kept")
    assert [model.steps for model in sgc.resume("run", quiet=True, steps=2).models] == [2, 2]


def test_a_log_that_was_cut_stays_named_after_a_resume(capsys):
    train("hedged")
    os.truncate("run/events.jsonl", 300)
    assert any("events.jsonl" in note for note in sgc.resume("run", quiet=True, steps=STEPS + 1).notes)
    with mock.patch("sgc.reporting.report._fleet", return_value=[]):
        assert main(["report", "run"]) == 0
    assert "events.jsonl lost some lines" in capsys.readouterr().err
    assert "events.jsonl lost some lines" in Path("run/report.html").read_text()


@pytest.mark.parametrize("scheme", ["solo:steps=1", "hedged"])
def test_a_checkpoint_that_fails_in_the_background_ends_the_run(scheme, monkeypatch):
    save = CheckpointFiles.save
    threads = []

    def fail_once(self, *arguments):
        threads.append(threading.current_thread().name)
        if len(threads) == 1:
            raise ValueError("no such dtype")
        save(self, *arguments)

    monkeypatch.setattr(CheckpointFiles, "save", fail_once)
    with pytest.raises(sgc.RunError, match="cannot write a checkpoint: no such dtype"):
        train(scheme)
    assert threads[0].startswith("sgc-checkpoint")


def test_a_download_that_fails_in_the_background_ends_the_run(monkeypatch):
    monkeypatch.setattr(CheckpointManager, "write", mock.Mock(side_effect=ValueError("odd bytes")))
    with pytest.raises(sgc.RunError, match="2 models could not be brought into the run's folder: odd bytes"):
        train("solo")
    assert not Path("run/weights").exists()


@pytest.mark.slow
@pytest.mark.skipif(os.geteuid() == 0 and not shutil.which("setpriv"), reason="root may write anywhere")
def test_a_read_only_folder_is_named_with_a_remedy_that_works():
    train("solo")
    data = make_data()
    for path in (Path("run"), *Path("run").rglob("*")):
        path.chmod(0o555)

    def command(words):
        unprivileged = ["setpriv", "--bounding-set", "-dac_override"] if os.geteuid() == 0 else []
        done = subprocess.run(
            [*unprivileged, sys.executable, "-m", "sgc", *words.split()], capture_output=True, text=True
        )
        return done.returncode, done.stderr.splitlines()[-1:]

    remedies = {"resume run": "resume the copy", "report run": "--out", f"predict run {data} --out run/p.csv": "--out"}
    for words, remedy in remedies.items():
        code, (said,) = command(words)
        assert code == 2
        assert "read-only" in said
        assert remedy in said
        assert ".partial" not in said
    assert command(f"predict run {data} --out p.csv")[0] == 0
    assert len(np.loadtxt("p.csv", delimiter=",", skiprows=1)) == 90
