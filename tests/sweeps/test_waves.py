"""TPE, extended searches, and trials that fail their dry run."""

import json
import random
import shutil
from pathlib import Path

import numpy as np
import pytest
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch import nn

import sgc
from sgc.sweeps import tpe
from tests.support.masters import master
from tests.support.project import ROOT
from tests.support.searches import SPACE, decisions, outcome, tpe_search
from tests.support.training import THREE_WAYS, assert_same_weights, weights_of

pytestmark = pytest.mark.usefixtures("quick_workers")


def test_tpe_moves_towards_the_best_trials():
    space = {"lr": {"low": 1e-5, "high": 1.0, "log": True}, "args.kind": ["a", "b", "c"]}
    earlier = {n: {"lr": 10 ** (-5 + n / 6), "args.kind": "abc"[n % 3]} for n in range(30)}
    losses = {n: abs(np.log10(point["lr"]) + 2) + (point["args.kind"] != "b") for n, point in earlier.items()}
    order = {n: place for place, n in enumerate(sorted(losses, key=losses.get))}
    points = tpe.propose(space, 0, earlier, order, 8)
    assert np.median([abs(np.log10(point["lr"]) + 2) for point in points]) < 0.6  # At random, it is 1.25.
    assert sum(point["args.kind"] == "b" for point in points) >= 5
    assert points == tpe.propose(space, 0, earlier, order, 8) != tpe.propose(space, 1, earlier, order, 8)


@pytest.mark.parametrize("sampler", ["random", "tpe"])
def test_no_point_is_drawn_twice_while_others_are_left(sampler):
    space = {"lr": [0.01, 0.1, 0.1], "args.hidden": {"low": 2, "high": 5}}
    run = sgc.train(**tpe_search(search=space, sampler=sampler, trials=8, folds=None, halving=None, refit=None))
    assert len({str(trial.settings) for trial in run.trials}) == 8


@pytest.mark.parametrize("scheme", THREE_WAYS)
def test_a_trial_of_a_later_wave_trains_as_it_would_in_a_grid(scheme):
    settings = tpe_search(scheme=scheme, workers=6, halving=None, refit=None, trials=6)
    run = sgc.train(**settings)
    trials = sorted(run.trials, key=lambda trial: trial.number)
    tables = [
        {
            "lr": each.settings["lr"],
            "optimizer": each.settings["optimizer"],
            "args": {"hidden": each.settings["args.hidden"]},
        }
        for each in trials
    ]
    grid = sgc.train(**settings | {"search": None, "sampler": None, "trials": None, "model": tables})
    assert_same_weights(weights_of(run), weights_of(grid))
    assert [model.name for model in run.models] == [model.name for model in grid.models]
    x = np.load(settings["data"])["x"]
    np.testing.assert_allclose(sgc.load(run.out, 11).predict(x), sgc.load(grid.out, 11).predict(x), rtol=1e-5)


def test_the_scheme_and_the_workers_change_no_decision():
    runs = [sgc.train(**tpe_search(scheme=scheme, workers=n)) for scheme, n in ((None, 1), ("m-sgc", 6), ("auto", 4))]
    assert decisions(runs[0]) == decisions(runs[1]) == decisions(runs[2])
    assert "halving" in [trial.stopped for trial in runs[0].trials]


@pytest.mark.slow
@pytest.mark.parametrize("scheme", ["solo:steps=3", "hedged"])
def test_failing_calls_and_killed_masters_change_no_trial(endpoint, impatient, scheme):
    expected = sgc.train(**tpe_search(scheme=scheme, workers=2))
    chance = random.Random(0)
    endpoint.fault = lambda request: chance.choice(["server", "drop", None, None]) if "task" in request else None
    settings = (
        tpe_search(scheme=scheme, workers=5, out="run", checkpoint_seconds=0, quiet=None, search=None)
        | endpoint.settings
    )
    lines = [f"{name} = {json.dumps(value)}" for name, value in settings.items()]
    lines += [
        "[search]",
        "lr = {low = 1e-4, high = 0.3, log = true}",
        '"args.hidden" = [4, 8, 16]',
        'optimizer = ["adam", "sgd"]',
    ]
    Path("search.toml").write_text("\n".join(lines))

    def stored_models():
        config = Path("run/config.json")
        return len(json.loads(config.read_text())["models"]) if config.exists() else 0

    def after_more_calls(count):
        wanted = len(endpoint.requests) + count
        return lambda: stored_models() and len(endpoint.requests) >= wanted

    with master(["train", "--config", "search.toml"], until=after_more_calls(40)):
        pass
    with master(["resume", "run"], until=lambda: stored_models() > 10):
        pass
    with master(["resume", "run"], until=after_more_calls(25)):
        pass
    run = sgc.resume("run", quiet=True)
    assert run.failed_calls > 10
    assert decisions(run) == decisions(expected)
    assert run.refit == expected.refit
    assert_same_weights(weights_of(run), weights_of(expected), 0 if "solo" in scheme else 1e-4)


def test_a_budget_stops_a_search_and_a_resume_ends_it_alike():
    settings = tpe_search(scheme="hedged", workers=4)
    whole = sgc.train(**settings, max_cost=10)
    stopped = sgc.train(**settings, max_cost=whole.cost_usd * 0.7, out="run")
    assert stopped.stopped == "max-cost"
    assert stopped.refit is None
    assert stopped.cost_usd <= whole.cost_usd * 0.7
    assert len(stopped.models) > 10
    assert decisions(sgc.resume("run", max_cost=10, quiet=True)) == decisions(whole)


@pytest.mark.parametrize("length", [{"steps": 12}, {"steps": None, "epochs": 2}, {"steps": None, "batch_size": 8}])
def test_an_extended_random_search_is_the_longer_one(length, monkeypatch):
    settings = tpe_search(sampler=None, halving=None, **length) | {"data": "wavy.npz"}
    whole = sgc.train(**settings | {"trials": 5})
    first = sgc.train(**settings | {"trials": 3}, out="run")
    Path("elsewhere").mkdir()
    monkeypatch.chdir("elsewhere")
    run = sgc.resume(first.out, trials=5, quiet=True)
    assert outcome(run) == outcome(whole)
    assert_same_weights(weights_of(run)[run.refit], weights_of(whole)[whole.refit], 0)
    with pytest.raises(sgc.InputError, match="has drawn 5"):
        sgc.resume(first.out, trials=4)


@pytest.mark.parametrize("scheme", THREE_WAYS)
def test_an_extended_tpe_search_keeps_its_trials_and_logs_each_model(scheme):
    first = sgc.train(**tpe_search(scheme=scheme, workers=6, trials=4, tensorboard=True, out="run"))
    run = sgc.resume("run", trials=7, quiet=True)
    assert len(run.trials) == 7
    assert all(entry in outcome(run) for entry in outcome(first))
    assert run.models[run.refit].trial == run.trials[0].number
    folders = [folder for folder in Path("run/tensorboard").iterdir() if any(folder.iterdir())]
    scored = [
        folder for folder in folders if "validation/loss" in EventAccumulator(str(folder)).Reload().Tags()["scalars"]
    ]
    assert (len(folders), len(scored)) == (len(run.models), 14)


def test_a_search_of_an_earlier_release_is_extended():
    settings = tpe_search(sampler=None, halving=None, folds=None, refit=None)
    sgc.train(**settings | {"trials": 3}, out="run")
    config = json.loads(Path("run/config.json").read_text())
    Path("run/config.json").write_text(json.dumps({key: config[key] for key in config.keys() - {"sweep", "size_rule"}}))
    assert outcome(sgc.resume("run", trials=5, quiet=True)) == outcome(sgc.train(**settings | {"trials": 5}))


@pytest.mark.parametrize("sampler", ["random", "tpe"])
def test_each_table_has_a_search_of_its_own(sampler):
    Path("tables.toml").write_text(
        """
        lr = 0.05
        [[model]]
        name = "wide"
        [model.search]
        "args.hidden" = { low = 20, high = 40 }
        lr = [0.01, 0.02]
        [[model]]
        name = "deep"
        model = "tabular"
        search = { args.depth = [1, 2, 3, 4] }
        [[model]]
        name = "fixed"
        """
    )
    run = sgc.train("tables.toml", **tpe_search(search=None, sampler=sampler, trials=4, halving=None, refit=None))
    by_name = {
        name: [each.settings for each in run.trials if each.name.startswith(name)] for name in ("wide", "deep", "fixed")
    }
    assert [each["lr"] in (0.01, 0.02) and 20 <= each["args.hidden"] <= 40 for each in by_name["wide"]] == [True] * 4
    assert sorted((each["args.depth"], each["lr"]) for each in by_name["deep"]) == [(n, 0.05) for n in (1, 2, 3, 4)]
    assert len(by_name["fixed"]) == 1


def picky(hidden):
    if hidden == 8:
        raise ValueError("eight will not do")
    return nn.Sequential(nn.Linear(3, hidden), nn.Linear(hidden, 1))


@pytest.mark.parametrize("sampler", ["random", "tpe"])
@pytest.mark.parametrize("scheme", THREE_WAYS)
def test_a_trial_that_fails_its_dry_run_is_marked_and_the_others_train(scheme, sampler):
    space = {"lr": [0.001, 0.01], "args.hidden": SPACE["args.hidden"]}
    settings = tpe_search(model=picky, scale=True, search=space, trials=6, scheme=scheme, workers=6, sampler=sampler)
    for run in (sgc.train(**settings, out="run"), sgc.resume("run", steps=14, quiet=True)):
        failed = run.trials[-2:]
        assert [(trial.settings["args.hidden"], trial.stopped) for trial in failed] == [(8, "error")] * 2
        assert "eight will not do" in run.models[failed[0].models[0]].error
        assert all(trial.metrics for trial in run.trials[:-2])
    with pytest.raises(sgc.InputError, match="failed its dry run"):
        sgc.load("run", failed[0].models[0])
    with pytest.raises(sgc.InputError, match="eight will not do"):
        sgc.train(**settings | {"search": {"lr": [0.001, 0.01]}, "args": {"hidden": 8}})


def test_a_simulation_has_all_the_waves_one_after_another():
    space = {"lr": SPACE["lr"]}
    settings = {"scheme": "solo", "search": space, "trials": 64, "steps": 10, "batch_size": 64, "workers": 64}
    at_once, in_waves = (
        sgc.simulate(**settings, sampler=sampler, seconds_per_sample=0.001) for sampler in ("random", "tpe")
    )
    assert in_waves.jobs == at_once.jobs
    assert 4 < in_waves.seconds / at_once.seconds < 10


def test_what_tpe_cannot_do_is_refused_by_name(monkeypatch):
    with pytest.raises(sgc.InputError, match=r'sampler="tpe" needs a \[search\]'):
        sgc.train(**tpe_search(search=None, trials=None))
    with pytest.raises(sgc.InputError, match="cannot search a range of image_size"):
        sgc.train(**tpe_search(search={"image_size": {"low": 8, "high": 64}}))
    monkeypatch.setattr("importlib.util.find_spec", lambda name: None)
    with pytest.raises(sgc.InputError, match="pip install optuna"):
        sgc.train(**tpe_search())


def test_the_example_search_for_tables_runs():
    shutil.copytree(ROOT / "examples", "examples")
    run = sgc.train("examples/tabular.toml", fleet="local", trials=4, folds=2, steps=60, quiet=True)
    assert run.trials[0].metrics["accuracy"] > run.models[0].baseline["accuracy"] + 0.1
