"""`sgc.optimize` against Optuna itself."""

import os
import sqlite3
import time
from contextlib import closing

import optuna
import pandas as pd
import pytest
from optuna import pruners, samplers
from optuna.trial import TrialState

import sgc
from tests.support import objectives
from tests.support.objectives import bowl, course_of, curve, two_costs

pytestmark = [
    pytest.mark.filterwarnings("ignore::optuna.exceptions.ExperimentalWarning", "ignore::FutureWarning"),
    pytest.mark.usefixtures("_quiet_optuna"),
]


@pytest.fixture
def _quiet_optuna():
    optuna.logging.set_verbosity(optuna.logging.ERROR)


@pytest.fixture
def optimize(endpoint):
    def run(study, objective, trials, **settings):
        sgc.optimize(study, objective, trials, **endpoint.settings | settings, workers=2, quiet=True)
        return study

    return run


class Replay(samplers.BaseSampler):
    """It gives each trial the parameters that it has in another study, and leaves the rest to a real sampler."""

    def __init__(self, study):
        self._trials = study.trials
        self.after_trial = study.sampler.after_trial

    def infer_relative_search_space(self, study, trial):
        return {}

    def sample_relative(self, study, trial, search_space):
        return {}

    def sample_independent(self, study, trial, name, distribution):
        return self._trials[trial.number].params[name]


def replayed(study, objective, **options):
    """Let Optuna run the same parameters one at a time."""
    plain = optuna.create_study(
        study_name=study.study_name, sampler=Replay(study), pruner=study.pruner, directions=study.directions, **options
    )
    plain.optimize(objective, len(study.trials))
    return plain


def rows_of(path):
    tables = ("trial_params", "trial_values", "trial_intermediate_values", "trial_user_attributes", "study_directions")
    with closing(sqlite3.connect(path)) as database:
        rows = {name: sorted(row[1:] for row in database.execute(f"select * from {name}")) for name in tables}
        return rows | {"trials": database.execute("select number, state from trials").fetchall()}


def frame_of(study):
    frame = study.trials_dataframe()
    assert (frame["datetime_start"] <= frame["datetime_complete"]).all()
    return frame.filter(regex="^(?!datetime|duration|system_attrs_tpe)")


@pytest.mark.parametrize(
    "objective",
    [
        objectives.pytorch,
        pytest.param(objectives.scikit_learn, marks=pytest.mark.slow),
        pytest.param(objectives.lightning, marks=[pytest.mark.slow, pytest.mark.filterwarnings("ignore")]),
    ],
)
def test_a_study_holds_what_optuna_would_have_stored(optimize, objective):
    pruner = pruners.MedianPruner(n_startup_trials=2)
    sampler = samplers.TPESampler(n_startup_trials=4, seed=0)
    study = optuna.create_study(storage="sqlite:///ours.db", study_name="s", pruner=pruner, sampler=sampler)
    optimize(study, objective, 10, wave=1)
    plain = replayed(study, objective, storage="sqlite:///plain.db")

    assert (study.best_params, study.best_value) == (plain.best_params, plain.best_value)
    pd.testing.assert_frame_equal(frame_of(study), frame_of(plain))
    assert rows_of("ours.db") == rows_of("plain.db")
    assert len({frozenset(trial.params) for trial in study.trials}) > 1
    assert objective is objectives.scikit_learn or study.get_trials(states=[TrialState.PRUNED])


PRUNERS = {
    "HyperbandPruner": lambda: pruners.HyperbandPruner(1, 9),
    "MedianPruner": lambda: pruners.MedianPruner(n_startup_trials=2),
    "NopPruner": pruners.NopPruner,
    "PatientPruner": lambda: pruners.PatientPruner(pruners.MedianPruner(n_startup_trials=2), patience=0),
    "PercentilePruner": lambda: pruners.PercentilePruner(25, n_startup_trials=2),
    "SuccessiveHalvingPruner": pruners.SuccessiveHalvingPruner,
    "ThresholdPruner": lambda: pruners.ThresholdPruner(upper=12),
    "WilcoxonPruner": lambda: pruners.WilcoxonPruner(p_threshold=0.2),
}


def test_every_pruner_and_sampler_of_optuna_is_listed_here():
    def concrete(module):
        return {name for name in module.__all__ if name.endswith(("Pruner", "Sampler")) and "Base" not in name}

    assert concrete(pruners) == PRUNERS.keys()
    assert concrete(samplers) == SAMPLERS.keys() | {"BruteForceSampler", "CmaEsSampler", "GridSampler"}


@pytest.mark.parametrize("name", PRUNERS)
def test_a_pruner_decides_as_it_would_on_the_earlier_waves(optimize, name):
    study = optuna.create_study(study_name="s", pruner=PRUNERS[name](), sampler=samplers.RandomSampler(0))
    optimize(study, curve, 16, wave=4)
    for trial in study.trials:
        plain = optuna.create_study(study_name="s", pruner=PRUNERS[name](), sampler=Replay(study))
        plain.add_trials(study.trials[: trial.number // 4 * 4])
        for _ in range(trial.number % 4):
            plain.ask()
        plain.optimize(curve, 1)
        assert course_of(plain)[-1] == course_of(study)[trial.number]
    assert bool(study.get_trials(states=[TrialState.PRUNED])) == (name != "NopPruner")


SAMPLERS = {
    "GPSampler": lambda: samplers.GPSampler(n_startup_trials=4),
    "NSGAIIISampler": lambda: samplers.NSGAIIISampler(population_size=4, mutation_prob=1),
    "NSGAIISampler": lambda: samplers.NSGAIISampler(population_size=4, mutation_prob=1),
    "PartialFixedSampler": lambda: samplers.PartialFixedSampler({"n": 4}, samplers.TPESampler(n_startup_trials=4)),
    "QMCSampler": lambda: samplers.QMCSampler(scramble=True, seed=1),
    "RandomSampler": samplers.RandomSampler,
    "TPESampler": lambda: samplers.TPESampler(n_startup_trials=4),
}


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.slow] * (name == "GPSampler")) for name in SAMPLERS]
)
def test_a_sampler_repeats_no_point_and_follows_from_the_run_s_seed(optimize, name):
    first, second = (optimize(optuna.create_study(sampler=SAMPLERS[name]()), bowl, 12, wave=4) for _ in range(2))
    assert course_of(first) == course_of(second)
    assert len({tuple(trial.params.values()) for trial in first.trials}) == 12
    assert course_of(first) == course_of(replayed(first, bowl))


def test_the_seeds_of_the_run_and_of_the_sampler_both_count(optimize):
    def first_point(own_seed, seed):
        return optimize(optuna.create_study(sampler=samplers.TPESampler(seed=own_seed)), bowl, 1, seed=seed).best_value

    assert len({first_point(0, 0), first_point(1, 0), first_point(0, 1)}) == 3


def test_qmc_walks_optuna_s_own_sequence_across_runs(optimize):
    study, plain = (optuna.create_study(sampler=samplers.QMCSampler(scramble=True, seed=1)) for _ in range(2))
    for each in (study, plain):
        each.optimize(bowl, 1)
    optimize(study, bowl, 6, wave=3)
    optimize(study, bowl, 2, wave=2)
    study.optimize(bowl, 1)
    plain.optimize(bowl, 9)
    assert course_of(study)[1:] == course_of(plain)[1:]


def test_nsga_ii_breeds_generations(optimize):
    study = optuna.create_study(directions=["minimize"] * 2, sampler=samplers.NSGAIISampler(population_size=4))
    optimize(study, two_costs, 16, wave=4)
    assert [trial.system_attrs["NSGAIISampler:generation"] for trial in study.trials] == sorted([0, 1, 2, 3] * 4)


def small_space(trial):
    return trial.suggest_int("a", 0, 2) + trial.suggest_categorical("b", [0, 10])


@pytest.mark.parametrize(
    ("sampler", "wave"),
    [(lambda: samplers.GridSampler({"a": [0, 1, 2], "b": [0, 10]}), 4), (samplers.BruteForceSampler, 1)],
)
def test_an_exhaustive_sampler_visits_each_point_once_and_stops(optimize, sampler, wave):
    study = optimize(optuna.create_study(sampler=sampler()), small_space, 20, wave=wave, out="run")
    assert sorted(trial.value for trial in study.trials) == sorted(sgc.read("run")) == [0, 1, 2, 10, 11, 12]
    assert sgc.read("run").status == "finished"


@pytest.mark.parametrize(
    "sampler",
    [
        samplers.CmaEsSampler,
        samplers.BruteForceSampler,
        lambda: samplers.PartialFixedSampler({}, samplers.CmaEsSampler()),
        lambda: Replay(optuna.create_study()),
    ],
)
def test_a_sampler_that_cannot_work_is_refused_by_name(optimize, endpoint, sampler):
    with pytest.raises(sgc.InputError, match=r"^(CmaEsSampler|BruteForceSampler|Replay) "):
        optimize(optuna.create_study(sampler=sampler()), bowl, 8)
    assert not any("task" in request for request in endpoint.requests)


@pytest.mark.parametrize("sampler", [samplers.TPESampler, samplers.NSGAIISampler])
def test_two_objectives_with_constraints(optimize, sampler):
    study = optuna.create_study(directions=["minimize"] * 2, sampler=sampler(constraints_func=objectives.excess))
    optimize(study, two_costs, 16, wave=4, out="run")
    plain = replayed(study, two_costs)
    assert [trial.number for trial in study.best_trials] == [trial.number for trial in plain.best_trials]
    assert all(list(trial.system_attrs["constraints"]) == objectives.excess(trial) for trial in study.trials)
    assert sgc.read("run") == [tuple(trial.values) for trial in plain.trials]
    shown = {leader["number"] for leader in sgc.read("run").to_dict()["leaders"]}
    assert shown <= {trial.number for trial in plain.best_trials}


def test_the_best_trial_meets_its_constraints(optimize):
    study = optimize(optuna.create_study(), objectives.with_own_constraint, 12, out="run")
    assert min(trial.value for trial in study.trials) < 1 <= study.best_params["x"]
    assert sgc.read("run").to_dict()["best_value"] == study.best_value


@pytest.mark.parametrize("storage", [None, "sqlite:///study.db"])
def test_earlier_and_enqueued_trials_keep_their_places(optimize, storage):
    study = optuna.create_study(storage=storage)
    study.optimize(bowl, 2)
    study.enqueue_trial({"x": 1.0, "n": 4}, user_attrs={"by": "hand"})
    study.enqueue_trial({"x": 2.0})
    earlier = course_of(study)[:2]
    optimize(study, bowl, 5, wave=3)
    assert course_of(study)[:2] == earlier
    assert [trial.state for trial in study.trials] == [TrialState.COMPLETE] * 7
    assert (study.best_trial.number, study.best_trial.user_attrs, study.trials[3].params["x"]) == (2, {"by": "hand"}, 2)


def test_callbacks_see_each_trial_in_order_and_may_enqueue_and_stop(optimize):
    seen = []

    def callback(study, trial):
        seen.append((trial.number, trial.value))
        if trial.number == 1:
            study.enqueue_trial({"x": 1.0, "n": 4})
        if trial.number == 4:
            study.stop()

    study = optimize(optuna.create_study(), bowl, 30, wave=3, callbacks=[callback])
    assert seen == [(trial.number, trial.value) for trial in study.trials]
    assert (len(seen), seen[3]) == (6, (3, 0))


def test_an_objective_may_stop_the_study_and_set_its_attributes(optimize):
    def objective(trial):
        trial.study.set_user_attr("last", trial.number)
        if trial.number == 2:
            trial.study.stop()
        return bowl(trial)

    study = optimize(optuna.create_study(), objective, 30, wave=2)
    assert (len(study.trials), study.user_attrs) == (4, {"last": 3})


def troubled(trial):
    value = bowl(trial)
    if trial.number == 1:
        raise KeyError("missing")
    if trial.number == 2:
        os._exit(1)
    return {3: float("nan"), 4: None}.get(trial.number, value)


def test_a_failed_trial_is_marked_and_keeps_its_parameters(optimize):
    study = optimize(optuna.create_study(), troubled, 6, out="run")
    assert [trial.state.name for trial in study.trials] == ["COMPLETE", *["FAIL"] * 4, "COMPLETE"]
    assert all(trial.params.keys() == {"x", "n"} for trial in study.trials)
    assert [each.kind for each in sgc.read("run")[1:5]] == ["KeyError", "Crash", "ValueError", "ValueError"]


def test_an_exception_outside_catch_ends_the_study_after_its_wave(optimize):
    study = optuna.create_study()
    with pytest.raises(sgc.RunError, match=r"trial 1 raised.*KeyError"):
        optimize(study, troubled, 6, wave=2, catch=ValueError)
    assert [trial.state.name for trial in study.trials] == ["COMPLETE", "FAIL"]
    assert len(optimize(optuna.create_study(), troubled, 6, wave=2, catch=[KeyError]).trials) == 6


def test_a_trial_that_spans_calls_equals_one_that_does_not(optimize, endpoint):
    def objective(trial):
        state = {"loss": trial.suggest_float("x", 1, 5)}
        for step in sgc.resumable(range(8), state):
            state["loss"] *= trial.suggest_float(f"decay {step // 3}", 0.5, 1)
            time.sleep(pause)
            trial.report(state["loss"], step)
            trial.set_user_attr(f"step {step}", step)
            if trial.should_prune():
                raise optuna.TrialPruned
        return state["loss"] + trial.suggest_float("last", 0, 0.01)

    courses = []
    for pause in (0, 0.2):  # noqa: B007
        endpoint.reset()
        study = optuna.create_study(
            sampler=samplers.TPESampler(n_startup_trials=2), pruner=pruners.MedianPruner(1, n_warmup_steps=4)
        )
        courses.append(course_of(optimize(study, objective, 4, wave=2, call_timeout=2)))
    assert sum("task" in request for request in endpoint.requests) >= 8
    assert courses[0] == courses[1]


def test_reading_a_run_fills_a_study_once(optimize):
    study = optimize(optuna.create_study(), curve, 9, out="run")
    other = optuna.create_study()
    for _ in range(2):
        sgc.read("run", study=other)
        assert course_of(other) == course_of(study)
    with pytest.raises(sgc.InputError, match="directions"):
        sgc.read("run", study=optuna.create_study(direction="maximize"))


@pytest.mark.parametrize(
    ("arguments", "settings", "message"),
    [
        ((bowl, optuna.create_study, 2), {}, "the study is"),
        ((None, bowl), {}, "the number of trials is None"),
        ((None, bowl, 5000), {}, "from 1 to 4,096"),
        ((None, bowl, 2), {"catch": ["ValueError"]}, "catch is"),
        ((None, bowl, 2), {"timeout": 60}, "no setting 'timeout'; give max_cost"),
        ((None, bowl, 2), {"callbacks": [print], "detach": True}, "callbacks run in this process"),
    ],
)
def test_bad_input_is_refused(arguments, settings, message):
    with pytest.raises(sgc.InputError, match=message):
        sgc.optimize(arguments[0] or optuna.create_study(), *arguments[1:], **settings, fleet="local")


def test_running_a_script_again_fills_its_new_study_and_repeats_no_trial(optimize, endpoint):
    first = optimize(optuna.create_study(), curve, 6, out="run", resume=True)
    endpoint.requests.clear()
    assert course_of(optimize(optuna.create_study(), curve, 6, out="run", resume=True)) == course_of(first)
    assert not any("task" in request for request in endpoint.requests)
