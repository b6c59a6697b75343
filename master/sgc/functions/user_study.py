"""`UserStudy` reads and fills the user's own `optuna.Study`, through Optuna's public interface.

Filling can be repeated: a trial that the study has already is not added again.
"""

import _thread
import copy
import os
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from typing import Any, Self

import numpy as np
import optuna
import sqlalchemy
from optuna import samplers
from optuna.storages import BaseStorage, InMemoryStorage, RDBStorage
from optuna.trial import FrozenTrial, TrialState

from sgc.config.function_config import FunctionConfig
from sgc.errors import InputError, RunError
from sgc.functions.history import Changes, Record
from sgc.messages import Setting, shortened
from sgc.runs.results_log import Note
from sgc_worker.functions.generators import seed_for
from sgc_worker.functions.trial_records import counters_among, parts_of, record_of, trial_of
from sgc_worker.wire import plain

Callback = Callable[[optuna.Study, FrozenTrial], object]

_WORKING_SAMPLERS = (
    samplers.BruteForceSampler,
    samplers.GPSampler,
    samplers.GridSampler,
    samplers.NSGAIIISampler,
    samplers.NSGAIISampler,
    samplers.PartialFixedSampler,
    samplers.QMCSampler,
    samplers.RandomSampler,
    samplers.TPESampler,
)
_UNNAMED = "no-name-"


class _NewLock:
    def __reduce__(self) -> tuple[Any, ...]:
        return _thread.allocate_lock, ()


class UserStudy:
    def __init__(self, study: optuna.Study, callbacks: Iterable[Callback] = ()) -> None:
        if not isinstance(study, optuna.Study):
            raise InputError(f"the study is {shortened(study)}", remedy="give the result of optuna.create_study")
        self.study = study
        self.callbacks = list(callbacks)
        self._storages = list(parts_of(study, BaseStorage))  # type: ignore[type-abstract]
        self._storage = self._storages[0]
        self._id = self._storage.get_study_id_from_name(study.study_name)
        self._numbers: dict[tuple[int, str], int] = {}
        """The study has each of the run's trials, in each state that it was added in, under this number."""

    @classmethod
    def open(cls, config: FunctionConfig, url: str | None = None, *, may_create: bool = True) -> Self:
        """Open the study of a command, which has Optuna's default sampler and pruner."""
        url = url or config.storage
        optuna.logging.set_verbosity(optuna.logging.WARNING)
        try:
            if url and not may_create:
                file = _sqlite_file(sqlalchemy.make_url(url))
                if file and not os.path.exists(file):
                    raise FileNotFoundError(f"there is no {file}")
            study = optuna.create_study(
                storage=url, study_name=config.study_name, directions=config.directions, load_if_exists=True
            )
        except Exception as error:  # Each database has errors of its own.
            problem = f"the study's storage cannot be opened ({' '.join(str(error).split())[:200]})"
            raise InputError(problem, remedy="give a URL such as sqlite:///study.db") from None
        opened = cls(study)
        opened.require_directions(config.directions)
        return opened

    @property
    def directions(self) -> list[str]:
        return [direction.name.lower() for direction in self.study.directions]

    @property
    def url(self) -> str | None:
        """Return where `sgc pull` finds the study. A run's folder never holds a password."""
        for storage in self._storages:
            if isinstance(storage, RDBStorage):
                url = sqlalchemy.make_url(storage.url)
                file = _sqlite_file(url)
                database = os.path.abspath(file) if file else url.database
                query = {name: value for name, value in url.query.items() if "pass" not in name.lower()}
                if file or url.get_backend_name() != "sqlite":
                    return str(
                        sqlalchemy.URL.create(url.drivername, url.username, None, url.host, url.port, database, query)
                    )
        return None

    def sampler_to_send(self) -> samplers.BaseSampler:
        """The NSGA samplers hold a lock, which no pickle takes."""
        sampler = self.study.sampler
        return copy.deepcopy(sampler, {id(lock): _NewLock() for lock in parts_of(sampler, _thread.LockType)})

    def require_directions(self, directions: Sequence[str]) -> None:
        if list(directions) != self.directions:
            raise InputError(
                f"the study {self.study.study_name!r} has the directions {self.directions}, and the run {directions}",
                remedy="use a study with the same directions",
            )

    def require_a_working_sampler(self, wave: int) -> None:
        for sampler in parts_of(self.study.sampler, samplers.BaseSampler):  # type: ignore[type-abstract]
            name = type(sampler).__name__
            if isinstance(sampler, samplers.CmaEsSampler):
                problem = f"{name} keeps its state as a pickle, and sgc takes no pickle from a worker"
                raise InputError(problem, remedy="use TPESampler or GPSampler")
            if type(sampler) not in _WORKING_SAMPLERS:
                problem = f"{name} is not one of Optuna's own samplers, and its state would be lost after each trial"
                raise InputError(problem, remedy="use one of Optuna's own")
            if isinstance(sampler, samplers.BruteForceSampler) and wave > 1:
                raise InputError(
                    f"{name} would give the trials of a wave the same parameters",
                    remedy="use GridSampler, or " + Setting("wave", 1),
                )

    def as_note(self, seed: int) -> Note:
        """Return the study as a run begins with it. A sampler's own seed counts as well as the run's."""
        study = self.study
        generators = parts_of(study.sampler, np.random.RandomState)
        own_seeds = [
            int(word) for each in generators for word in dict(each.get_state(legacy=False))["state"]["key"][:2]
        ]
        return Note(
            {
                "id": self._id,
                # `HyperbandPruner` hashes the name, which is random unless the user has given one.
                "name": f"{_UNNAMED}{seed}" if study.study_name.startswith(_UNNAMED) else study.study_name,
                "seed": seed_for(seed, *own_seeds),
                "directions": self.directions,
                "metric_names": study.metric_names,
                "has_database": not isinstance(self._storage, InMemoryStorage),
                "trials": list(map(_plain_record, study.get_trials(deepcopy=False))),
                "user_attrs": _only_plain(study.user_attrs),
                "counters": counters_among(self._storage.get_study_system_attrs(self._id)),
            }
        )

    def fill(self, changes: Changes) -> bool:
        """Add the trials that the study lacks. Return whether all of them have their own numbers there."""
        missing = [trial for _, trial in sorted(changes.trials.items()) if _key(trial) not in self._numbers]
        try:
            held = list(self.study.get_trials(deepcopy=False))
            for record in missing:
                self._numbers[_key(record)] = self._put(trial_of(record), held)
            for key, value in changes.user_attrs.items():
                self.study.set_user_attr(key, value)
            for key, count in changes.counters.items():
                self._storage.set_study_system_attr(self._id, key, count)
        except Exception as error:  # Each database has errors of its own.
            problem = f"the study's storage did not take a trial ({' '.join(str(error).split())[:200]})"
            raise RunError(problem, remedy="the run's folder has all the trials") from error
        return all(self._numbers[_key(record)] == record["number"] for record in missing)

    def call_back(self, records: Iterable[Record]) -> Note:
        """Call the user's callbacks with these trials, and return what they have done to the study."""
        study = self.study
        if not self.callbacks:
            return Note({})
        fields: dict[str, Any] = {}
        trials = study.get_trials(deepcopy=False)[:]
        vars(study)["stop"] = lambda: fields.update(stop=True)  # Optuna's own works only inside `study.optimize`.
        try:
            for record in records:
                for callback in self.callbacks:
                    callback(study, trials[self._numbers[_key(record)]])
        finally:
            del vars(study)["stop"]
        added = study.get_trials(deepcopy=False)[len(trials) :]
        return Note(fields | {"trials": list(map(_plain_record, added)), "user_attrs": _only_plain(study.user_attrs)})

    def _put(self, trial: FrozenTrial, held: list[FrozenTrial]) -> int:
        """Return the trial's number in the study. It differs if somebody else has added trials meanwhile."""
        for same in held[trial.number : trial.number + 1]:
            if _is_same(same, trial) or trial.state == TrialState.WAITING:
                return same.number
            enqueued = same.system_attrs.get("fixed_params")
            is_waiting = enqueued is not None and not same.state.is_finished()
            if is_waiting and repr(enqueued) == repr(trial.system_attrs.get("fixed_params")):
                self._complete(same, trial)
                return same.number
        for other in held[trial.number :]:
            if other.datetime_start == trial.datetime_start and _is_same(other, trial):
                return other.number
        self.study.add_trial(trial)
        held.append(trial)
        return len(held) - 1

    def _complete(self, enqueued: FrozenTrial, trial: FrozenTrial) -> None:
        storage = self._storage
        trial_id = storage.get_trial_id_from_study_id_trial_number(self._id, enqueued.number)
        storage.set_trial_state_values(trial_id, TrialState.RUNNING)
        for name, distribution in trial.distributions.items():
            if name not in enqueued.params:
                storage.set_trial_param(trial_id, name, distribution.to_internal_repr(trial.params[name]), distribution)
        for step, value in trial.intermediate_values.items():
            storage.set_trial_intermediate_value(trial_id, step, value)
        for key, value in trial.user_attrs.items():
            storage.set_trial_user_attr(trial_id, key, value)
        for key, value in trial.system_attrs.items():
            storage.set_trial_system_attr(trial_id, key, value)
        storage.set_trial_state_values(trial_id, trial.state, trial.values)


def _key(record: Record) -> tuple[int, str]:
    return record["number"], record["state"]


def _is_same(held: FrozenTrial, trial: FrozenTrial) -> bool:
    """A database gives a tuple back as a list, so the parameters are compared by their internal values."""

    def internal(each: FrozenTrial) -> dict[str, float]:
        return {name: each.distributions[name].to_internal_repr(value) for name, value in each.params.items()}

    return (held.state, held.values, internal(held)) == (trial.state, trial.values, internal(trial))


def _sqlite_file(url: sqlalchemy.URL) -> str | None:
    is_file = url.get_backend_name() == "sqlite" and url.database != ":memory:"
    return url.database if is_file else None


def _only_plain(attributes: dict[str, Any]) -> dict[str, Any]:
    """A study in memory may hold any object. The workers' copies do without those."""
    kept = {}
    for key, value in attributes.items():
        with suppress(plain.NotPlainError):
            plain.dumps(value)
            kept[key] = value
    return kept


def _plain_record(trial: FrozenTrial) -> Record:
    record = record_of(trial) | {"user_attrs": _only_plain(trial.user_attrs)}
    try:
        plain.dumps(record)
    except plain.NotPlainError as error:
        problem = f"trial {trial.number} of the study holds {error}, which is not plain data"
        raise InputError(problem, remedy="suggest a name, and look the object up") from None
    return record
