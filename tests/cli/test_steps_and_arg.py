"""`--steps`, `--arg`, and the groups of `sgc --help`."""

import json
import re
from pathlib import Path

import pytest
import torch

import sgc
from sgc.cli.main import main
from sgc.cli.main import sgc as command_group
from sgc.sweeps.expansion import load_config
from tests.support.training import THREE_WAYS, as_flags, assert_same_weights, plain_pytorch, small_run, weights_of

pytestmark = pytest.mark.usefixtures("quick_workers")


def train(**changes):
    return sgc.train(quiet=True, **small_run(jobs=None) | changes)


def plain_weights(steps):
    data = small_run()["data"]
    return [
        plain_pytorch("plain", data, index, count, 25, lambda parameters: torch.optim.SGD(parameters, 0.3))
        for index, count in enumerate(steps)
    ]


@pytest.mark.parametrize("scheme", THREE_WAYS)
def test_a_sweep_of_steps_gives_each_model_its_own(scheme):
    assert_same_weights(weights_of(train(scheme=scheme, steps=[2, 5], models=2)), plain_weights([2, 5]))


def test_steps_is_jobs_for_each_model_with_the_same_default_batch():
    by_steps = train(scheme="solo", steps=3, batch_size=None)
    assert_same_weights(weights_of(by_steps), weights_of(train(scheme="solo", jobs=12, batch_size=None)), 0)
    assert sgc.simulate(steps=3).to_dict() == sgc.simulate(jobs=12).to_dict()
    assert sgc.tune(workers=2, steps=3).jobs == 12


def test_a_resume_may_give_the_new_length_in_any_of_the_three_ways():
    train(scheme="hedged", epochs=0.5, models=2, out="run")
    assert_same_weights(weights_of(sgc.resume("run", quiet=True, steps=3)), plain_weights([3, 3]))
    assert sgc.resume("run", quiet=True).jobs == 6
    assert_same_weights(weights_of(sgc.resume("run", quiet=True, jobs=8)), plain_weights([4, 4]))
    with pytest.raises(sgc.InputError, match="steps and jobs both say how long"):
        sgc.resume("run", steps=9, jobs=9)
    with pytest.raises(sgc.InputError, match="has done 8 steps"):
        sgc.resume("run", quiet=True, steps=3)


def test_the_nearer_length_wins_and_two_at_one_level_are_refused():
    def lengths(**flags):
        config = load_config("sweep.toml", flags)
        return config.run.jobs, [(model.steps, model.epochs) for model in config.models]

    Path("sweep.toml").write_text("epochs = 2\n[[model]]\nsteps = 7\n[[model]]\nlr = 0.1\n")
    assert lengths() == (None, [(7, None), (None, 2)])
    assert lengths(steps=3) == (None, [(3, None)] * 2)
    assert lengths(jobs=8) == (8, [(None, None)] * 2)
    for other in ("jobs", "epochs"):
        with pytest.raises(sgc.InputError, match=f"--steps and --{other} both say how long to train; give one"):
            lengths(steps=3, **{other: 4})


def test_a_repeated_arg_is_a_sweep_and_joins_the_configs_args(capsys):
    Path("sweep.toml").write_text("args = { hidden = 99, depth = 2 }")
    flags = as_flags(small_run(model="mlp", models=None, jobs=2) | {"models": 2, "arg": ["hidden=3", "hidden=5"]})
    assert main(["train", "--json", "--config", "sweep.toml", *flags]) == 0
    run = json.loads(capsys.readouterr().out)
    assert [model["swept"] for model in run["models"]] == [{"args.hidden": 3}, {"args.hidden": 5}]
    assert [tuple(weights["3.weight"].shape) for weights in weights_of(run)] == [(3, 3), (5, 5)]


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("64", 64),
        ("1e-3", 0.001),
        ("False", False),
        ("true", True),
        ("None", None),
        ("relu", "relu"),
        ("'64'", "64"),
        ("a=b", "a=b"),
        ("[64, 32]", [64, 32]),
        ("(3, 'same')", [3, "same"]),
        ('{"bias": false}', {"bias": False}),
        ("__import__('os')", "__import__('os')"),
    ],
)
def test_an_args_value_is_read_as_a_literal(monkeypatch, text, value):
    seen = []

    def stop(config, reporter):
        seen.extend(model.args for model in config.models)
        raise sgc.RunError("seen")

    monkeypatch.setattr("sgc.commands.train.start_run", stop)
    main(["train", "--models", "1", "--arg", f"x={text}"])
    assert repr(seen) == repr([{"x": value}])


@pytest.mark.parametrize(
    ("entry", "words"), [("hidden", "NAME=VALUE"), ("=3", "NAME=VALUE"), ("x=[1,", "as in Python")]
)
def test_a_bad_arg_is_one_line(capsys, entry, words):
    assert main(["train", "--arg", entry]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert words in line


def test_help_puts_every_command_in_one_group_and_says_what_tune_and_compare_concern(capsys):
    assert main(["--help"]) == 0
    text = capsys.readouterr().out
    assert sorted(re.findall(r"(?m)^  ([a-z]+)  ", text)) == sorted(command_group.commands)
    schemes = text.partition("Choose a scheme")[2]
    assert re.findall(r"(?m)^  ([a-z]+)  .*hyperparameters", schemes) == ["tune", "compare"]
