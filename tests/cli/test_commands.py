import json
import os
import re
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

from sgc.cli.main import main
from sgc.planning.trace_reader import read_trace
from tests.support.project import ROOT, run_sgc
from tests.support.training import as_flags, code, small_run

pytestmark = pytest.mark.usefixtures("quick_workers")

RUN_FIELDS = {
    "scheme",
    "jobs",
    "seconds",
    "clock",
    "load",
    "wait_outs",
    "invocations",
    "invocation_seconds",
    "cost_usd",
}


@pytest.fixture
def as_json(capsys):
    def run(*arguments):
        assert main([*arguments, "--json"]) == 0
        return json.loads(capsys.readouterr().out)

    return run


def test_json_stands_alone_on_stdout_and_keeps_its_fields(as_json):
    trained = as_json("train", *as_flags(small_run(model=code("Talkative"), out="run")), "--verify")
    for result in (trained, as_json("resume", "run", "--jobs", "16")):
        assert result.keys() >= RUN_FIELDS | {"max_gradient_error"}
        assert result["models"][0].keys() >= {"steps", "loss", "accuracy", "weights"}
    assert as_json("simulate", "--jobs", "8").keys() >= RUN_FIELDS
    assert as_json("tune", "--workers", "4")["candidates"][0].keys() >= {"scheme", "seconds_per_job", "cost_usd"}


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("train --scheme gc:s=99", "s must be from 0 to 31"),
        ("train --scheme m-sgc:B=2,W=3 --models 3", "at least 4 models"),
        ("train --fleet local --data absent", "--data absent does not exist"),
        ("train --fleet local --model resnet", "did you mean 'resnet18'"),
        ("train --fleet local --out taken", "already holds a run"),
        ("train --workers 0", "--workers is 0, but it must be greater than or equal to 1"),
        ("train --workers many", "not a valid integer"),
        ("train --lr nan", "finite number"),
        ("train --function f", "--function and --store go together"),
        ("train --wokers 2", "--workers"),
        ("simulate --trace narrow.csv --workers 2", "has 1 workers, too few"),
        ("simulate --price s3_read=cheap", "--price is 'cheap'"),
        ("probe --loads 0", "whole numbers from 1 up"),
        ("compare --scheme gc --scheme nope", "no scheme 'nope'"),
        ("resume absent", "holds no run"),
        ("resume taken", "is damaged"),
        ("report absent", "cannot read absent"),
    ],
)
def test_bad_input_gets_one_line_and_exit_code_2(capsys, arguments, message):
    Path("taken").mkdir()
    Path("taken/config.json").write_text("{}")
    Path("narrow.csv").write_text("round,worker,samples,seconds\n0,0,1,1\n")
    assert main(arguments.split()) == 2
    output, errors = capsys.readouterr()
    assert (output, errors.count("\n")) == ("", 1), errors
    assert message in errors
    assert not Path("runs").exists()


def test_the_summary_ranks_models_keeps_names_as_text_and_hints_at_a_better_scheme(capsys):
    Path("run.toml").write_text('[[model]]\nname = "[/bold]\\u001b[2J"\nlr = [0, 0.3]\n')
    flags = as_flags({key: value for key, value in small_run(validation=0.3, jobs=40, models=2).items() if key != "lr"})
    assert main(["train", "--config", "run.toml", *flags]) == 0
    output = capsys.readouterr().out
    assert 0 < output.index("[/bold] [2J lr=0.3") < output.index("[/bold] [2J lr=0.0")
    assert "simulated s" in output
    assert "--scheme hedged:" in output


def test_compare_tabulates_its_runs(as_json):
    result = as_json(
        "compare", *as_flags(small_run(out="all")), "--scheme", "uncoded", "--scheme", "gc:s=2", "--repeats", "2"
    )
    assert [(row["scheme"], row["load"]) for row in result["schemes"]] == [("uncoded", 1 / 6), ("gc:s=2", 1 / 2)]
    for row in result["schemes"]:
        first, second = (json.loads(Path("all", name, "result.json").read_text())["seconds"] for name in row["runs"])
        assert row["seconds"] == pytest.approx(
            {"mean": (first + second) / 2, "deviation": abs(first - second) / 2**0.5}
        )
        assert first != second


def test_a_probe_gives_back_the_slope_that_made_it(as_json):
    probed = as_json("probe", "--fleet", "local", "--seconds-per-sample", "0.002", "--out", "probed.csv")
    assert probed["clock"] == "simulated"
    assert read_trace(Path("probed.csv")).seconds.shape == (30, 32)
    assert probed["seconds_per_sample"] == pytest.approx(0.002, rel=0.03)
    assert "fitted" in as_json("simulate", "--trace", "probed.csv")["notes"][0]


@pytest.mark.parametrize("command", ["simulate", "tune"])
def test_planning_never_loads_torch(command):
    done = run_sgc(command, "--workers", 4, "--jobs", 8, env=os.environ | {"PYTHONPROFILEIMPORTTIME": "1"})
    assert done.returncode == 0
    assert " numpy\n" in done.stderr
    assert " torch\n" not in done.stderr


@pytest.mark.slow
def test_the_wheel_trains_and_reports_outside_the_checkout(tmp_path):
    subprocess.run([sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path], cwd=ROOT, check=True)
    zipfile.ZipFile(next(tmp_path.glob("*.whl"))).extractall("site")
    environment = os.environ | {"PYTHONPATH": str(tmp_path / "site")}
    where = subprocess.check_output(
        [sys.executable, "-c", "import sgc, sgc_worker; print(sgc, sgc_worker)"], env=environment
    )
    assert where.count(bytes(tmp_path)) == 2
    for arguments in ("train --fleet local --workers 2 --jobs 4 --out run", "report run"):
        done = run_sgc(*arguments.split(), env=environment)
        assert done.returncode == 0, done.stderr


def test_help_begins_with_what_a_newcomer_needs(capsys):
    assert main(["train", "--help"]) == 0
    _, _, first, *others = capsys.readouterr().out.split("\n\n")
    assert re.findall(r"(?m)^  (--\S+)", first)[:3] == ["--data", "--target", "--model"]
    assert max(group.count("\n  -") for group in (first, *others)) <= 12
