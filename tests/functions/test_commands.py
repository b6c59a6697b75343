"""`sgc map` and `sgc optimize`, and the commands that look at their runs."""

import json
import math
import pdb
from pathlib import Path

import optuna
import pytest
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import sgc
from sgc.cli.main import main
from tests.support.detached import command
from tests.support.users_functions import FILE, write_items

pytestmark = pytest.mark.usefixtures("quick_workers")
HERE = ["--fleet", "local", "--out", "runs/run"]
STUDY = ["optimize", f"{FILE}:noisy_curve", "--trials", "9", "--direction", "minimize"]


def function(body):
    Path("work.py").write_text(f"import sgc\n\n\ndef f(item):\n    {body}\n")
    return "work.py:f"


def lines():
    return [json.loads(line) for line in Path("runs/run/results.jsonl").read_text().splitlines()]


def test_each_line_is_an_item_and_gets_a_line(capsys):
    items = [{"a": [1, 2.5]}, "é\u2028", None, 10**30]
    assert command(capsys, "map", function("return item"), write_items(items), *HERE)["ended"] == 4
    assert lines() == [{"item": number, "result": item} for number, item in enumerate(items)]


def test_each_row_is_a_dict_with_the_types_of_its_columns(capsys):
    Path("grid.csv").write_text("lr,depth,name,bias,zip,p\n1e-3,2,a,true,01234,1\n1,,b,FALSE,00007,inf\n")
    command(capsys, "map", function("return repr(item)"), "grid.csv", *HERE)
    assert [line["result"] for line in lines()] == [
        repr({"lr": 0.001, "depth": 2, "name": "a", "bias": True, "zip": "01234", "p": 1}),
        repr({"lr": 1.0, "depth": None, "name": "b", "bias": False, "zip": "00007", "p": math.inf}),
    ]


def test_results_that_json_lacks_are_written_as_the_docs_say(capsys):
    body = "import numpy; return {(1, 2): numpy.eye(2), 'nan': float('nan'), 'bytes': b'ab'}"
    command(capsys, "map", function(body), write_items([0]), *HERE)
    assert lines()[0]["result"] == {"[1, 2]": [[1, 0], [0, 1]], "nan": None, "bytes": "YWI="}


@pytest.mark.parametrize(("errors", "code"), [("raise", 1), ("return", 0)])
def test_a_failed_item_has_its_line_and_sets_the_exit_code(capsys, errors, code):
    assert main(["map", function("return 1 / item"), write_items([1, 0]), "--errors", errors, *HERE]) == code
    assert "work.py, line 5: ZeroDivisionError" in capsys.readouterr().out
    assert (lines()[0]["result"], lines()[1]["error"]["kind"]) == (1, "ZeroDivisionError")


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("items.jsonl", "1\n{oops\n", "line 2 is not JSON"),
        ("items.jsonl", "\n", "has no items"),
        ("items.pkl", "1", "neither JSON Lines nor a table"),
        ("items.csv", "a,a\n1,2\n", "two columns named 'a'"),
    ],
)
def test_a_bad_file_of_items_is_named(capsys, name, content, message):
    Path(name).write_text(content)
    assert message in command(capsys, "map", function("pass"), name, *HERE, code=2)
    assert not Path("runs/run").exists()


@pytest.mark.parametrize("changed", ["work.py", "items.jsonl"])
def test_a_resume_refuses_a_changed_file(capsys, changed):
    command(capsys, "map", function("return item"), write_items([1]), *HERE)
    assert command(capsys, "resume", "run")["invocations"] == 1
    Path(changed).write_text(Path(changed).read_text().replace("1", "2").replace("return ", "return -"))
    assert "changed" in command(capsys, "resume", "run", code=2)


def test_the_user_s_own_files_in_the_folder_stay(capsys):
    Path("runs/run").mkdir(parents=True)
    Path("runs/run/results.jsonl").write_text("mine")
    command(capsys, "map", function("pass"), write_items([1]), *HERE, code=2)
    assert Path("runs/run/results.jsonl").read_text() == "mine"


def test_a_study_reaches_its_storage_and_can_be_extended(capsys):
    flags = [*STUDY, "--storage", "sqlite:///s.db", "--study", "s", "--fleet", "local"]
    command(capsys, *flags)
    second = command(capsys, *flags)
    study = optuna.load_study(study_name="s", storage="sqlite:///s.db")
    assert len({trial.params["x"] for trial in study.trials}) == 18
    assert second["best_value"] == min(trial.value for trial in study.trials[9:] if trial.state.name == "COMPLETE")
    assert "directions" in command(capsys, *flags, "--direction", "maximize", code=2)
    assert "go together" in command(capsys, *STUDY, "--storage", "sqlite:///s.db", code=2)


def test_runs_show_report_and_tensorboard_know_a_study(capsys):
    ran = command(capsys, *STUDY, "--tensorboard", *HERE)
    study = optuna.create_study()
    sgc.read("latest", study=study)
    (listed,) = command(capsys, "runs")["runs"]
    assert (listed["status"], listed["best_score"]) == ("finished", study.best_value)
    assert listed["best_model"] == f"trial {study.best_trial.number}"
    assert command(capsys, "show", "run") == ran

    page = Path(command(capsys, "report", "run")["report"]).read_text()
    assert f"{study.best_value:.4g}" in page
    assert "value against the step" in page
    events = EventAccumulator("runs/run/tensorboard/trial-0").Reload()
    curve = {event.step: event.value for event in events.Scalars("scores/value")}
    assert curve == pytest.approx(study.trials[0].intermediate_values)


def test_a_run_of_a_function_stands_beside_a_training(capsys):
    command(capsys, "map", function("sgc.log(**{'<b>[red]': item})"), write_items([1]), *HERE)
    command(capsys, "train", "--model", "mlp", "--steps", "1", "--models", "1", "--fleet", "local", "--out", "runs/two")
    assert main(["show", "run", "two"]) == main(["show", "run"]) == 0
    assert "<b>[red]" in capsys.readouterr().out
    assert "<b>[red]" not in Path(command(capsys, "report", "run", "two")["report"]).read_text()
    assert "has no models" in command(capsys, "export", "run", "--out", "model.pt2", code=2)


def test_logs_have_each_item_s_lines_and_traceback(capsys):
    command(capsys, "map", function("print('at', item); 1 / item"), write_items([1, 0]), "--errors", "return", *HERE)
    assert main(["logs", "run"]) == 0
    first, second, *rest = capsys.readouterr().out.splitlines()
    assert (first, second, rest[-1]) == ("[0] at 1", "[1] at 0", "[1] ZeroDivisionError: division by zero")
    assert command(capsys, "logs", "run", "--item", "0") == {"item": 0, "kind": "stdout", "text": "at 1"}


def test_debug_stops_at_a_breakpoint_in_this_process(capsys, monkeypatch):
    stops = []
    monkeypatch.setattr(pdb, "set_trace", lambda: stops.append("here"))
    monkeypatch.delenv("PYTHONBREAKPOINT", raising=False)
    command(capsys, "map", function("breakpoint(); return item"), write_items([1, 2]), "--debug", *HERE)
    assert stops == ["here", "here"]
    assert sgc.read("run") == [1, 2]


def test_debug_gives_the_same_study(capsys):
    flags = [*STUDY, "--fleet", "local"]
    assert command(capsys, *flags, "--debug")["leaders"] == command(capsys, *flags)["leaders"]
