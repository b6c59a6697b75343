"""`RunningTrial` runs one trial with Optuna itself, on a copy of the study as it stood when the trial's wave began.

The copy first asks for the wave's earlier trials, and leaves them running. So this trial gets its own number, its own
enqueued parameters, and its own point of a grid or a sequence. The sampler is seeded anew for each trial.
"""

import json
import warnings
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import optuna
from optuna.distributions import BaseDistribution, CategoricalDistribution, FloatDistribution, IntDistribution
from optuna.samplers import BaseSampler, GPSampler, QMCSampler
from optuna.storages import InMemoryStorage
from optuna.trial import TrialState

from sgc_worker.functions import generators
from sgc_worker.functions.trial_records import Record, counters_among, parts_of, record_of, trial_of
from sgc_worker.wire import plain

if TYPE_CHECKING:
    from sgc_worker.functions.item import RunningItem

_NEED_EARLIER_POINTS = (QMCSampler, GPSampler)
"""These would give the trials of a wave the same point, unless they know those of the earlier trials."""


class _Storage(InMemoryStorage):
    """It tells the running trial of each change."""

    running: "RunningTrial | None" = None

    def set_trial_param(self, trial_id: int, name: str, value: float, distribution: BaseDistribution) -> None:
        if isinstance(distribution, CategoricalDistribution):
            _require_plain(f"the choices of {name!r}", distribution.choices, "suggest a name, and look the object up")
        super().set_trial_param(trial_id, name, value, distribution)
        if self.running:
            self.running.keep()

    def set_trial_user_attr(self, trial_id: int, key: str, value: Any) -> None:
        _require_plain(f"the attribute {key!r}", value, "write it to a file in sgc.output_dir()")
        if self.running and self.running.has_database:
            json.dumps(value)  # The user's own storage would raise this error.
        super().set_trial_user_attr(trial_id, key, value)

    def set_trial_intermediate_value(self, trial_id: int, step: int, intermediate_value: float) -> None:
        super().set_trial_intermediate_value(trial_id, step, intermediate_value)
        if self.running:
            self.running.item.curves.add(step, {"value": intermediate_value})


class RunningTrial:
    def __init__(self, item: "RunningItem", objects: Mapping[str, Any]) -> None:
        optuna.logging.set_verbosity(optuna.logging.ERROR)
        self.item = item
        self._objective = objects["function"]
        self._catch = objects["catch"]
        self._start = plain.loads(item.order.arguments)
        self.has_database: bool = self._start["has_database"]
        self._storage = _Storage()
        self._trial: optuna.Trial | None = None
        self._error: Exception | None = None
        self._returned: object = None
        self._wants_to_stop = False
        with warnings.catch_warnings(action="ignore"):
            self._study = self._copy_of_study(objects["sampler"], objects["pruner"])
            self._ask_for_earlier_trials()
        vars(self._study)["stop"] = self._stop

    def run(self) -> Record:
        self._storage.running = self
        self.item.own_state.append(self)
        self._study.optimize(self._call_objective, n_trials=1, catch=(Exception,))
        if self._trial is None:
            return {"trial": None, "stop": True}
        outcome = self._outcome()
        if outcome["trial"]["state"] != TrialState.FAIL.name:
            return outcome
        if self._error and self._catch is not None:
            outcome["is_caught"] = isinstance(self._error, self._catch)
        self.item.keep(outcome)
        objectives = len(self._study.directions)
        wanted = "a number" if objectives == 1 else f"{objectives} numbers"
        raise self._error or ValueError(f"the objective returned {self._returned!r:.80}, and the study needs {wanted}")

    def keep(self) -> None:
        """A trial whose process dies still has its parameters."""
        self.item.keep(self._outcome())

    def state_dict(self) -> Record:
        assert self._trial is not None
        return record_of(self._storage.get_trial(self._trial.number))

    def load_state_dict(self, record: Record) -> None:
        """Suggesting the same parameters in the same order also brings the sampler to where it was."""
        trial = self._trial
        assert trial is not None
        saved = trial_of(record)
        for name, distribution in saved.distributions.items():
            if repr(_suggest(trial, name, distribution)) != repr(saved.params[name]):
                raise RuntimeError(f"the sampler gave {name!r} another value than in the trial's last call")
        reported = self._storage.get_trial(trial.number).intermediate_values
        self._storage.running = None
        for step, value in saved.intermediate_values.items():
            if step not in reported:
                trial.report(value, step)
        self._storage.running = self
        for key, value in saved.user_attrs.items():
            trial.set_user_attr(key, value)
        for key, value in saved.system_attrs.items():
            self._storage.set_trial_system_attr(trial.number, key, value)

    def _copy_of_study(self, sampler: BaseSampler, pruner: optuna.pruners.BasePruner) -> optuna.Study:
        """In this storage, a trial's id equals its number."""
        start = self._start
        for _ in range(start["id"]):  # A sampler that has been used insists on its study's id.
            self._storage.create_new_study([optuna.study.StudyDirection.MINIMIZE])
        study = optuna.create_study(
            storage=self._storage,
            sampler=sampler,
            pruner=pruner,
            study_name=start["name"],
            directions=start["directions"],
        )
        study.add_trials(map(trial_of, start["trials"]))
        for key, value in start["user_attrs"].items():
            study.set_user_attr(key, value)
        for key, value in start["counters"].items():
            self._storage.set_study_system_attr(start["id"], key, value)
        if start["metric_names"]:
            study.set_metric_names(start["metric_names"])
        return study

    def _ask_for_earlier_trials(self) -> None:
        sampler = self._study.sampler
        needs_points = any(isinstance(each, _NEED_EARLIER_POINTS) for each in parts_of(sampler, BaseSampler))  # type: ignore[type-abstract]
        sampler.reseed_rng()  # An unseeded sampler creates its generators only now.
        states = list(parts_of(sampler, np.random.RandomState))
        for number in self._start["numbers"]:
            for place, state in enumerate(states):
                state.seed(divmod(generators.seed_for(self._start["seed"], number, place), 2**32))
            if number == self.item.order.trial:
                return
            earlier = self._study.ask()
            if needs_points:
                _ = earlier.relative_params

    def _call_objective(self, trial: optuna.Trial) -> Any:
        if self._repeats_a_grid_point(trial):
            raise optuna.TrialPruned
        self._trial = trial
        self.keep()
        try:
            self._returned = self._objective(trial)
        except Exception as error:
            self._error = error
            raise
        return self._returned

    def _repeats_a_grid_point(self, trial: optuna.Trial) -> bool:
        """`GridSampler` ends a study after its last point, but this wave may have more trials than that."""
        trials = self._study.get_trials(deepcopy=False)
        points = [(each.system_attrs.get("grid_id"), each.system_attrs.get("search_space")) for each in trials]
        own = points.pop(trial.number)
        return own[0] is not None and own in points

    def _stop(self) -> None:
        self._wants_to_stop = True

    def _outcome(self) -> Record:
        known = len(self._start["trials"])
        later = self._study.get_trials(deepcopy=False, states=[TrialState.WAITING])
        before = self._start["user_attrs"]
        return {
            "trial": self.state_dict(),
            "stop": self._wants_to_stop,
            "enqueued": [record_of(trial) for trial in later if trial.number >= known],
            "user_attrs": {
                key: value
                for key, value in self._study.user_attrs.items()
                if key not in before or plain.dumps(value) != plain.dumps(before[key])
            },
            "counters": counters_among(self._storage.get_study_system_attrs(self._start["id"])),
        }


def _require_plain(what: str, value: object, remedy: str) -> None:
    try:
        plain.dumps(value)
    except plain.NotPlainError as error:
        raise TypeError(f"a worker cannot return {what}, because of {error}; {remedy}") from None


def _suggest(trial: optuna.Trial, name: str, distribution: BaseDistribution) -> object:
    if isinstance(distribution, FloatDistribution):
        return trial.suggest_float(
            name, distribution.low, distribution.high, step=distribution.step, log=distribution.log
        )
    if isinstance(distribution, IntDistribution):
        return trial.suggest_int(
            name, distribution.low, distribution.high, step=distribution.step, log=distribution.log
        )
    assert isinstance(distribution, CategoricalDistribution)
    return trial.suggest_categorical(name, distribution.choices)
