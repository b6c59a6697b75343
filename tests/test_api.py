"""Results can be passed back to the functions, and small mistakes get a message that names their cause."""

import errno
import os
from pathlib import Path

import numpy as np
import pytest
from torch import nn

import sgc
from sgc.cli.main import main
from sgc.sweeps.expansion import load_config
from tests.support.scoring import AMOUNTS, CLASSES, X, regressor, train
from tests.support.training import assert_same_weights, small_run, weights_of

pytestmark = pytest.mark.usefixtures("quick_workers")


def test_a_result_stands_for_its_run_and_every_function_takes_quiet():
    run = train(data=(X, CLASSES), steps=2, models=40)
    assert sgc.read(run, quiet=True).models == run.models
    np.testing.assert_array_equal(sgc.load(run, quiet=True).predict(X), sgc.load(run.out).predict(X))
    assert sgc.resume(run, steps=3, quiet=True).jobs == 120
    assert sgc.simulate(jobs=8, quiet=True).jobs == 8
    assert sgc.tune(jobs=8, workers=4, quiet=True).candidates
    assert len(repr(run)) < 300
    assert "accuracy=" in repr(run)


def test_a_trials_settings_train_that_trial_again():
    def stacked_layers(widths):
        return nn.Sequential(nn.Linear(4, widths[0]), nn.Linear(*widths), nn.Linear(widths[1], 1))

    def absolute(output, target):
        return (output - target).abs()

    given = {"data": (X, AMOUNTS), "model": stacked_layers, "steps": 2}
    run = train(**given, args={"widths": [[2, 3], [5, 6]]}, loss=[absolute, "mse"])
    (trial,) = (trial for trial in run.trials if trial.number == 0)
    assert trial.settings == {"loss": "<absolute>", "args.widths": [2, 3]}
    again = sgc.train(**given, **trial.settings, scheme="solo", batch_size=32, lr=0.03, fleet="local", quiet=True)
    assert_same_weights(weights_of(again)[0], weights_of(run)[0])


def test_text_arguments_arrive_as_they_were_given(capsys):
    texts = {"separator": " ", "table": {" key ": " value "}}
    model = load_config(None, {"args": texts, "loss_args": texts, "model": " mlp "}).models[0]
    assert (model.args, model.loss_args, model.model) == (texts, texts, "mlp")
    Path("model.py").write_text("def build(**texts):\n    raise ValueError(list(map(len, texts.values())))\n")
    arguments = ["--arg", "a= ", "--arg", "b=, ", "--arg", "c = relu", "--arg", "d=' x '"]
    assert main(["train", "--fleet", "local", "--model", "model.py:build", *arguments]) == 2
    assert "[1, 2, 4, 3]" in capsys.readouterr().err


@pytest.mark.parametrize(
    "command",
    [
        "train --fleet local --out s3://bucket/run",
        "train --fleet local --data gs://bucket/table.csv",
        "train --function f --store gs://bucket",
        "compare --fleet local --out https://example.com/run",
        "probe --fleet local --out s3://bucket/trace.csv",
        "predict run digits --out s3://bucket/rows.csv",
        "export run --out s3://bucket/model.pt2",
        "report run --out s3://bucket/page.html",
        "pull run --out s3://bucket/run",
        "examples s3://bucket/examples",
    ],
)
def test_a_url_never_becomes_a_folder(command, capsys):
    assert main(command.split()) == 2
    assert "is a URL" in capsys.readouterr().err
    assert not [path for path in Path().iterdir() if ":" in path.name]


@pytest.mark.parametrize(
    ("setting", "takes"),
    [
        ({"model": 3}, "a class, a function or text .*cnn, mlp"),
        ({"metric": 0.5}, "a class, a function or text .*accuracy"),
        ({"target": ("a", "b")}, "text .*Separate several with commas"),
        ({"scheme": 1}, "text .*solo, uncoded"),
        ({"args": {"activation": nn.ReLU}}, "only numbers, text"),
    ],
)
def test_a_setting_of_the_wrong_type_says_what_it_takes(setting, takes):
    with pytest.raises(sgc.InputError, match=takes):
        sgc.train(**setting)


def test_two_models_on_lambda_use_two_workers(endpoint, capsys):
    run = sgc.train(**small_run(scheme="solo", models=2, jobs=4, workers=None) | endpoint.settings)
    assert (run.workers, run.busy_workers) == (32, 2)
    assert "solo on 2 workers" in capsys.readouterr().err
    assert main(["show", run.out]) == 0
    assert "solo on 2 workers" in capsys.readouterr().out


@pytest.mark.parametrize(
    "error",
    [
        OSError("1200000 requested and 520160 written"),
        *(OSError(n, os.strerror(n)) for n in (errno.ENOSPC, errno.EDQUOT)),
    ],
    ids=["as NumPy says it", "no space", "quota"],
)
def test_a_full_disk_is_named(error, monkeypatch):
    def full(*arguments, **keywords):
        raise error

    monkeypatch.setattr(np, "save", full)
    with pytest.raises(sgc.RunError, match=r"the disk is full.*free some disk space"):
        train(data=(X, AMOUNTS), model=regressor)


def test_a_default_name_replaces_only_what_sgc_wrote(capsys):
    run = train(data=(X, CLASSES), steps=1, out="run")
    np.save("rows.npy", X)
    for command, file in (
        (["predict", "run", "rows.npy"], Path("predictions.csv")),
        (["report", "run"], Path(run, "report.html")),
    ):
        assert [main(command), main(command)] == [0, 0]
        file.write_text("mine")
        assert main(command) == 2
        assert "sgc did not write it" in capsys.readouterr().err
        assert file.read_text() == "mine"
        assert main([*command, "--out", str(file)]) == 0
