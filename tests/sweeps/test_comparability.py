"""Ranking, halving, TPE and the summary compare only scores that are the same measure on the same rows."""

import numpy as np
import pytest
from torch import nn

import sgc
from sgc.cli.main import main
from sgc.results import TrainedModel
from sgc.scheduling import halving
from sgc.scheduling.unit import Unit, UnitPlan
from sgc.sweeps import tpe
from sgc.sweeps.ranking import rank_trials
from sgc_worker.train.progress import WORST_RANK, EvalSchedule, Progress
from tests.support.scoring import AMOUNTS, CLASSES, X, notes_of, regressor, train

pytestmark = pytest.mark.usefixtures("quick_workers")


def squared(output, target):
    return ((output - target) ** 2).mean()


def shrunk(output, target):
    return 1e-9 * ((output - 1 - target) ** 2).mean()


def data_sets():
    noise = np.random.default_rng(1).normal(size=len(X)).astype(np.float32)
    for name, size in (("hard", 2), ("easy", 0.01)):
        np.savez(name, x=X, y=AMOUNTS + size * noise)
    return ["hard.npz", "easy.npz"]


def shown(run, capsys):
    capsys.readouterr()
    assert main(["show", run.out]) == 0
    return capsys.readouterr().out


def test_different_losses_are_ranked_and_halved_by_a_shared_metric():
    run = train(data=(X, AMOUNTS), model=regressor, loss=[shrunk, squared], halving=2)
    assert run.metric == "rmse"
    assert [(trial.settings["loss"], trial.stopped) for trial in run.trials] == [
        ("<squared>", None),
        ("<shrunk>", "halving"),
    ]


def test_the_values_of_different_losses_never_compete():
    run = train(data=(X, AMOUNTS), model=regressor, loss=[squared, shrunk], metric="loss", halving=2)
    assert [model.steps for model in run.models] == [40, 40]
    assert run.trials[0].settings["loss"] == "<squared>"
    assert "Give a --metric that they share" in notes_of(run)


def test_another_loss_breaks_no_tie():
    losses = [nn.MultiMarginLoss(), lambda output, target: 1e-9 * nn.functional.cross_entropy(output, target)]
    model = nn.Linear(4, 2)
    run = train(data=(X, CLASSES), model=model, loss=losses, lr=0.0, steps=4, halving=2)
    assert run.models[0].accuracy == run.models[1].accuracy
    assert [(trial.number, trial.stopped) for trial in run.trials] == [(0, None), (1, "halving")]


@pytest.mark.parametrize("scheme", [{}, {"scheme": "m-sgc", "workers": 4}])
def test_each_data_set_has_its_own_halving_winner_and_table(scheme, capsys):
    run = train(data=data_sets(), lr=[1e-6, 0.03], halving=2, steps=16, **scheme)
    survivors = [(model.data.rpartition("/")[2], model.swept["lr"]) for model in run.models if not model.stopped]
    assert survivors == [("hard.npz", 0.03), ("easy.npz", 0.03)]
    assert [trial.number for trial in run.trials] == [2, 0, 3, 1]
    summary = shown(run, capsys)
    assert "Group 2: Models" in summary
    assert "by setting" not in summary
    with pytest.warns(UserWarning, match="differ in their data"):
        sgc.load(run)


def test_a_refit_needs_one_winner():
    with pytest.raises(sgc.InputError, match="their data differs"):
        train(data=data_sets(), refit=True)


def test_tpe_does_not_prefer_the_easier_data_set(monkeypatch):
    told = []
    propose = tpe.propose

    def noting(space, seed, earlier, order, count):
        told.append([earlier[trial]["data"] for trial in sorted(earlier, key=order.get)])
        return propose(space, seed, earlier, order, count)

    monkeypatch.setattr(tpe, "propose", noting)
    train(search={"data": data_sets(), "lr": {"low": 0.02, "high": 0.04}}, lr=None, sampler="tpe", trials=16)
    assert len(set(told[0][:4])) == 2


def scored(trial, fold, **metrics):
    fields = {"steps": 1, "loss": None, "train_loss": None, "accuracy": None, "diverged": False, "classes": None}
    return TrainedModel(name="", weights="", trial=trial, fold=fold, metrics=metrics, **fields)


def test_a_trial_that_lacks_a_fold_has_no_mean_unless_all_lack_it():
    scores = [(0.9, None, None), (0.5, 0.5, None), (0.6, 0.6, None)]
    models = [
        scored(trial, fold, **({} if auc is None else {"auc": auc}))
        for trial, folds in enumerate(scores)
        for fold, auc in enumerate(folds)
    ]
    assert [(trial.number, trial.metrics) for trial in rank_trials(models, "auc", None)] == [
        (2, {"auc": 0.6}),
        (1, {"auc": 0.5}),
        (0, {}),
    ]


def test_halving_compares_the_folds_that_have_a_score():
    ranks = [(0.1, None, None), (0.5, 0.5, None), (0.4, 0.4, None)]
    schedule = EvalSchedule(rungs=(1,))
    plans = [UnitPlan(steps=3, batch_size=1, eval_schedule=schedule, trial=model // 3) for model in range(9)]
    progress = [Progress(steps=1, ranks=((each, 0.0) if each else WORST_RANK,)) for folds in ranks for each in folds]
    units = [Unit(index=index, plan=plans[index], progress=progress[index]) for index in range(9)]
    assert halving.decide_for(units, 3)[1] == set(units[:6])


def test_a_loss_that_ignores_its_targets_ranks_the_trials():
    def spread(output, target):
        return ((output.norm(dim=1) - 1) ** 2).mean() + 0 * target.sum()

    run = train(data=(X, np.arange(len(X)) % 2), model=lambda: nn.Linear(4, 8), loss=spread, lr=[1e-7, 0.03])
    assert (run.metric, run.trials[0].settings) == ("loss", {"lr": 0.03})
    assert "guessing" not in notes_of(run)


def test_a_head_that_starts_at_zero_does_not_seem_to_ignore_its_targets():
    head = nn.Linear(4, 2)
    nn.init.zeros_(head.weight)
    nn.init.zeros_(head.bias)
    assert train(data=(X, CLASSES), model=head, loss=nn.MultiMarginLoss(), steps=2).metric == "accuracy"


@pytest.mark.parametrize(("length", "steps"), [({"steps": 40}, 20), ({"steps": None, "epochs": 8}, 30)])
def test_a_refit_trains_as_long_as_the_halved_trial_that_won(length, steps):
    def close_to_one(outputs, targets):
        """The faster trial leads at the rung, and has overshot by the end."""
        return (outputs.mean() - 1).abs()

    model = nn.Linear(4, 1)
    nn.init.zeros_(model.weight)
    nn.init.zeros_(model.bias)
    model.weight.requires_grad_(False)
    given = {"model": model, "loss": "mae", "optimizer": "sgd", "metric": close_to_one, "direction": "minimize"}
    run = train(data=(X, AMOUNTS + 100), lr=[0.03, 0.048], halving=2, refit=True, validation=1 / 3, **given | length)
    assert (run.trials[0].stopped, run.models[0].steps) == ("halving", 20)
    assert run.models[run.refit].steps == steps


def test_a_rare_class_is_judged_by_the_runs_metric():
    inputs = np.random.default_rng(0).normal(size=(4000, 4)).astype(np.float32)
    rare = (np.random.default_rng(1).random(4000) < 0.1 * (inputs[:, 0] > 1)).astype(np.int64)
    given = {"data": (inputs, rare), "validation": 0.5, "steps": 100, "batch_size": 256, "lr": 0.01}
    by_auc = train(**given, metric="auc")
    assert by_auc.models[0].metrics["auc"] > 0.85
    assert "no better than" not in notes_of(by_auc)
    assert "no better than" in notes_of(train(**given))
    assert "no better than" in notes_of(train(**given | {"data": (inputs[::-1], rare)}, metric="auc"))


@pytest.mark.parametrize("trials", [6, 8])
def test_a_search_over_a_range_is_summarised_in_a_few_ranges(trials, capsys):
    search = {"lr": {"low": 1e-4, "high": 0.1, "log": True}, "warmup": [0, 1]}
    run = train(data=(X, CLASSES), search=search, lr=None, trials=trials, steps=2)
    table = shown(run, capsys).partition("by setting")[2].partition("warmup")[0]
    assert table.count(" to ") == trials // 2
