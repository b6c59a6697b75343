"""What a model prints comes back once, within limits, whatever happens to its calls."""

import itertools
import json
import os
import random
import subprocess
import sys
from pathlib import Path

import pytest
import torch

import sgc
from sgc.cli.main import main
from tests.support import talkative
from tests.support.endpoint import FAULTS
from tests.support.masters import master, training
from tests.support.training import as_flags, assert_same_weights, make_data, small_run, tensors_of, weights_of

pytestmark = pytest.mark.usefixtures("quick_workers", "impatient")

TALKS = f"{talkative.__file__}:Talks"
SAID_ONCE = [
    r"hello <b>\x1b]0;title\x07",
    "100%",
    "INFO:talkative:logged 5",
    "UserWarning: careful",
    "Train with --debug to stop here.",
]


def settings(how, **changes):
    sizes = {"models": 2, "jobs": None, "steps": 8, "workers": 4}
    return small_run(model=TALKS, args={"how": how}, out="run", **sizes | changes)


def logs(capsys, *flags):
    capsys.readouterr()
    assert main(["logs", "run", *flags]) == 0
    return capsys.readouterr().out.splitlines()


def assert_said_once(lines):
    assert [line.partition("]")[0] for line in lines] == ["[model 0, step 5"] * 5 + ["[model 1, step 5"] * 5
    assert all(line.endswith(end) for line, end in zip(lines, SAID_ONCE * 2, strict=True))


@pytest.mark.parametrize(
    "changes", [{"scheme": "solo"}, {"scheme": "m-sgc", "micro_batch": 2}, {"scheme": "gc:s=1", "decode": "fleet"}]
)
def test_local_workers_return_what_is_printed_logged_and_warned(changes, capsys):
    sgc.train(**settings("once", **changes))
    assert capsys.readouterr().err.count("To read that: sgc logs run") == 1
    assert_said_once(logs(capsys))
    assert len(logs(capsys, "--model", "1")) == 5
    assert json.loads(logs(capsys, "--json")[1]) == {
        "model": 0,
        "step": 5,
        "phase": "training",
        "kind": "stderr",
        "text": "100%",
    }


@pytest.mark.parametrize("scheme", ["solo:steps=2", "hedged:shards=2,copies=2", "m-sgc"])
def test_with_a_third_of_all_calls_failing_a_line_stands_once(endpoint, scheme, capsys):
    chance = random.Random(0)
    faults = itertools.cycle(fault for fault in FAULTS if fault != "hang")
    endpoint.fault = lambda request: next(faults) if "task" in request and chance.random() < 1 / 3 else None
    run = sgc.train(quiet=True, **settings("once", scheme=scheme, **endpoint.settings))
    assert run.failed_calls > 0
    assert_said_once(logs(capsys))


@pytest.mark.parametrize("scheme", ["solo:steps=3", "hedged:shards=2,copies=2"])
def test_steps_that_a_resume_takes_again_are_not_logged_again(scheme, capsys):
    sgc.train(quiet=True, **settings("every step", scheme=scheme, models=1, steps=4, validation=0.2, eval_every=2))
    for folder in ("checkpoints", "states"):  # This is what a crash before the first checkpoint leaves.
        for path in Path("run", folder).glob("*"):
            path.unlink()
    sgc.resume("run", quiet=True, steps=6)
    texts = [line.partition("] ")[2] for line in logs(capsys)]
    assert sum("the same warning" in text for text in texts) == 1
    expected = ["built"] * scheme.startswith("solo")
    for step in (0, 2, 4):
        expected += [f"training {step}", f"training {step + 1}", f"validating {step + 2}"]
    assert [text for text in texts if "warning" not in text] == expected


@pytest.mark.parametrize("scheme", ["solo:steps=4", "gc:s=1"])
def test_a_failure_keeps_its_whole_traceback(scheme, capsys):
    run = sgc.train(quiet=True, **settings(["fails", "silent"], scheme=scheme))
    assert [bool(model.error) for model in run.models] == [True, False]
    text = "\n".join(line.removeprefix("[model 0, step 5] ") for line in logs(capsys))
    assert text.startswith("last words\nTraceback")
    assert [text.count(part) for part in ("in out_of_range", "IndexError", "in forward", "last words")] == [1] * 4
    assert 'File "talkative.py"' in text
    assert "return inputs[:, 99]" in text
    assert text.splitlines()[-1].startswith("Stopped at step 5: talkative.py")


@pytest.mark.parametrize("scheme", ["solo", "hedged:shards=1"])
def test_a_model_that_prints_100_mb_trains_and_keeps_its_failure(scheme, capsys):
    flooding = settings("floods and fails", scheme=scheme, steps=60, workers=1)
    flooding["args"]["at"] = [55, 99]
    run = sgc.train(quiet=True, **flooding)
    assert [model.steps for model in run.models] == [55, 60]
    assert max(path.stat().st_size for path in Path("run/model-logs").iterdir()) < 1.1e6
    text = "\n".join(logs(capsys, "--model", "0"))
    assert all(part in text for part in ("lines were cut here", "this line was cut", "last words", "in out_of_range"))


def test_a_full_log_says_so_once(capsys, monkeypatch):
    monkeypatch.setattr("sgc.runs.model_logs._BYTES_OF_A_MODEL", 600)
    sgc.train(quiet=True, **settings("every step", scheme="solo:steps=2", models=1))
    sgc.resume("run", quiet=True, steps=12)
    lines = logs(capsys)
    assert ["reached its limit" in line for line in lines] == [False] * (len(lines) - 1) + [True]


def test_follow_prints_each_line_and_ends_with_the_run(capsys):
    with master(
        training(settings("every step", scheme="solo:steps=5", models=1, steps=300)), Path("run/config.json").exists
    ):
        lines = logs(capsys, "--follow")
    assert [line.partition("] ")[2] for line in lines if "] training" in line] == [f"training {n}" for n in range(300)]


def test_a_connection_prints_in_the_callers_process(capsys):
    model = talkative.Talks(at=0)
    data = tensors_of(make_data())
    with sgc.connect(model, torch.nn.CrossEntropyLoss(), data, fleet="local", workers=4, quiet=True) as workers:
        workers.backward(range(20))
    printed = capsys.readouterr()
    assert (printed.out.count("hello"), printed.err.count("careful")) == (1, 1)


@pytest.mark.parametrize("scheme", ["solo", "m-sgc"])
def test_debug_trains_in_this_process_to_the_same_weights(scheme):
    here = os.getcwd()

    class Notes(torch.nn.Linear):
        def forward(self, inputs):
            Path(here, f"{os.getpid()}.pid").touch()
            return super().forward(inputs)

    run = sgc.train(quiet=True, debug=True, **small_run(model=lambda: Notes(6, 3), scheme=scheme, out="run"))
    assert {path.stem for path in Path().glob("*.pid")} == {str(os.getpid())}
    assert "debug" not in json.loads(Path("run/config.json").read_text())["run"]
    expected = sgc.train(quiet=True, **small_run(model=lambda: Notes(6, 3), scheme=scheme))
    assert_same_weights(weights_of(run), weights_of(expected))


def test_debug_shows_the_traceback_of_a_dry_run_and_refuses_lambda(capsys):
    Path("own.py").write_text("def helper():\n    return 1 / 0\ndef make():\n    helper()\n")
    flags = ["train", *as_flags(small_run(model="own.py:make"))]
    assert main(flags) == 2
    assert "Traceback" not in capsys.readouterr().err
    assert main([*flags, "--debug"]) == 2
    said = capsys.readouterr().err
    assert "in make" in said
    assert "in helper" in said
    with pytest.raises(sgc.InputError, match="debug runs the models in this process"):
        sgc.train(debug=True, **small_run(fleet="lambda"))


@pytest.mark.slow
def test_a_resume_under_debug_stops_at_the_breakpoint_of_a_failed_model():
    Path("own.py").write_text(
        "import torch\n"
        "class Net(torch.nn.Linear):\n"
        "    def __init__(self, at):\n"
        "        super().__init__(6, 3)\n"
        "        self.at, self.passes = at, 0\n"
        "    def forward(self, inputs):\n"
        "        self.passes += 1\n"
        "        if self.passes == self.at:\n"
        "            breakpoint()\n"
        "            raise ValueError('here')\n"
        "        return super().forward(inputs)\n"
    )
    sizes = {"models": 2, "jobs": 100, "scheme": "solo", "args": {"at": [40, 999]}}
    sgc.train(quiet=True, **small_run(model="own.py:Net", out="run", **sizes))
    command = [sys.executable, "-m", "sgc", "resume", "run", "--debug"]
    typed = "p 'shape', tuple(inputs.shape), self.passes\nc\n"
    done = subprocess.run(command, input=typed, capture_output=True, text=True, timeout=200)
    assert done.returncode == 0
    assert "('shape', (25, 6), 40)" in done.stderr
    assert "raise ValueError('here')" in done.stderr
