"""The user's own metric, against the same function on the model's predictions."""

from pathlib import Path

import numpy as np
import pytest
import torch

import sgc
from sgc.cli.main import main
from tests.support.searches import wavy
from tests.support.training import THREE_WAYS, small_run

pytestmark = pytest.mark.usefixtures("quick_workers")


def worst_error(outputs, targets):
    return (outputs - targets).abs().max()


def regression(**changes):
    x, y = (np.load(wavy())[name] for name in "xy")
    settings = {"data": (x[:90], y[:90]), "validation": (x[90:], y[90:]), "scale": True, "micro_batch": 7}
    return settings | {"fleet": "local", "batch_size": 16, "workers": 6, "steps": 9, "quiet": True} | changes


@pytest.mark.parametrize("scheme", THREE_WAYS)
def test_it_gets_all_rows_in_their_own_units(scheme):
    settings = regression(scheme=scheme, lr=[0.001, 0.03], metric=worst_error, direction="minimize")
    run = sgc.train(**settings)
    x, y = settings["validation"]
    expected = [np.abs(sgc.load(run.out, index).predict(x) - y).max() for index in range(2)]
    assert [model.metrics["worst_error"] for model in run.models] == pytest.approx(expected, rel=1e-4)
    assert (run.metric, run.trials[0].models) == ("worst_error", [np.argmin(expected)])


@pytest.mark.parametrize("scheme", THREE_WAYS)
def test_its_direction_steers_ranking_halving_and_patience(scheme):
    """The highest error is best here, so every choice is the opposite of the loss's."""
    settings = regression(scheme=scheme, metric=worst_error, direction="maximize")
    run = sgc.train(**settings, lr=[0.01, 0.0, 0.005], halving=3)
    assert ([model.steps for model in run.models], run.trials[0].number) == ([3, 9, 3], 1)
    for model in sgc.train(**settings, models=2, eval_every=1, patience=2).models:
        assert (model.stopped, model.best_step, model.steps) == ("patience", 1, 3)


def test_a_file_may_reuse_a_built_in_name_and_is_stored_with_the_run(capsys):
    Path("scores.py").write_text(
        "def accuracy(logits, labels):\n    return float((logits.argmax(1) != labels).sum())\n"
    )
    settings = small_run(validation=0.3, lr=[0.0, 0.3], models=2, jobs=40, quiet=True)
    plain = sgc.train(**settings)
    run = sgc.train(**settings, metric="scores.py:accuracy", direction="minimize", out="run")
    assert [model.accuracy for model in run.models] == [round(27 * (1 - model.accuracy)) for model in plain.models]
    assert sgc.read("run").trials[0].number == plain.trials[0].number == 1
    Path("scores.py").write_text("def accuracy(logits, labels):\n    return 0\n")
    assert main(["resume", "run", "--jobs", "44"]) == 2
    assert "the metric has changed" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"metric": worst_error}, 'give direction="maximize" or direction="minimize"'),
        ({"metric": "mae", "direction": "maximize"}, "direction is for your own metric"),
        ({"metric": "median"}, "or FILE.py:NAME"),
        (
            {"metric": lambda outputs, targets: outputs, "direction": "maximize"},
            r"one number, and returned a shape of \(30,\)",
        ),
        ({"metric": lambda outputs: 0, "direction": "maximize"}, r"called as metric\(outputs, targets\)"),
        ({"metric": torch.dist, "direction": "minimize", "validation": 0}, "metric needs validation data"),
    ],
)
def test_a_metric_that_cannot_work_is_refused_before_the_run(changes, message):
    with pytest.raises(sgc.InputError, match=message):
        sgc.train(**regression(out="run", **changes))
    assert not Path("run").exists()
