"""A `Config` holds a run's checked settings. Its `Sweep` says which trial each model belongs to, and how to draw more.

A trial is one choice of settings. It has one model for each fold and repeat.
Trials are added in waves, and a model keeps its number for ever. So the lists here only grow.
"""

import dataclasses
import itertools
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

from pydantic import BaseModel, ConfigDict, JsonValue, NonNegativeInt, PositiveInt

from sgc.config.function_config import FunctionConfig
from sgc.config.handles import is_handle, is_user_code
from sgc.config.settings import ModelSettings, RunSettings, Trait, check, having, with_model_defaults
from sgc.errors import InputError
from sgc.messages import Setting


class ModelPlace(NamedTuple):
    """This is a model's place in its run."""

    trial: NonNegativeInt
    seed_index: NonNegativeInt
    """The weights and the batches follow from this number. It counts the earlier models of the same segment.

    Refitted models do not count.
    """
    fold: NonNegativeInt | None = None
    wave: NonNegativeInt = 0
    is_refit: bool = False


class ModelEntry(NamedTuple):
    """This is one model as a config lists it. A prepared run makes a unit of each."""

    number: int
    place: ModelPlace
    settings: ModelSettings


class _Stored(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid")


class Search(_Stored):
    """A search is one point of the grid, with what is searched there. A point with an empty `space` has one trial."""

    base: dict[str, JsonValue]
    """These are the settings that the user gave."""
    space: dict[str, JsonValue] = {}
    """Each searched setting has its list or its range here. An argument is called `args.NAME`."""


class Draw(_Stored):
    search: NonNegativeInt
    values: dict[str, JsonValue] = {}


def prepared_values(values: Mapping[str, Any]) -> dict[str, Any]:
    return {
        name: value for name, value in values.items() if name in (*having(Trait.PREPARED), "loss_args.ignore_index")
    }


def with_values(settings: Mapping[str, Any], values: Mapping[str, Any]) -> dict[str, Any]:
    changed = dict(settings)
    for name, value in values.items():
        table, dot, key = name.partition(".")
        if dot:
            changed[table] = {**changed.get(table, {}), key: value}
        else:
            changed[name] = value
    return changed


class Sweep(_Stored):
    searches: list[Search]
    repeats: PositiveInt = 1
    draws: list[Draw] = []
    """Each trial has one."""
    places: list[ModelPlace] = []
    """Each model has one."""
    failures: dict[int, str] = {}
    """These trials failed their dry run, each for this reason."""
    segment_rows: dict[str, PositiveInt] = {}
    """Under `by`, each value has this many rows, even if it has no trials. The empty value is a missing one."""

    @property
    def searched(self) -> set[str]:
        return {name for search in self.searches for name in search.space}

    @property
    def searched_ranges(self) -> list[str]:
        spaces = (search.space for search in self.searches)
        return sorted({name for space in spaces for name, options in space.items() if not isinstance(options, list)})

    def settings_of(self, draw: Draw) -> ModelSettings:
        search = self.searches[draw.search]
        values = {name: value for name, value in draw.values.items() if name in search.space}
        return check(ModelSettings, with_model_defaults(with_values(search.base, values)), Setting)

    def segment_of(self, trial: int) -> JsonValue:
        """Return the segment whose rows a trial trains on, or None for all the rows."""
        return self.searches[self.draws[trial].search].base.get("segment")

    def drawn_in(self, search: int) -> dict[int, dict[str, JsonValue]]:
        """Return the values of each trial of one search."""
        return {trial: draw.values for trial, draw in enumerate(self.draws) if draw.search == search}

    def working_in(self, search: int) -> list[dict[str, JsonValue]]:
        return [values for trial, values in self.drawn_in(search).items() if trial not in self.failures]

    def trials_left(self, trials: int | None) -> list[int]:
        """Return how many trials each search has yet to draw."""
        left = [(trials or 1) if search.space else 1 for search in self.searches]
        for draw in self.draws:
            left[draw.search] = max(0, left[draw.search] - 1)
        return left

    def models_of_a_trial(self, folds: int | None) -> int:
        return self.repeats * (folds or 1)

    def with_wave(self, draws: Sequence[Draw], folds: int | None) -> Self:
        drawn = self.model_copy(update={"draws": [*self.draws, *draws]})
        wave = self._next_wave
        seeds = self._seeds_taken()
        added = []
        for trial in range(len(self.draws), len(drawn.draws)):
            segment = drawn.segment_of(trial)
            for _, fold in itertools.product(range(self.repeats), range(folds or 1)):
                added.append(ModelPlace(trial, seeds[segment], fold if folds else None, wave))
                seeds[segment] += 1
        return drawn.model_copy(update={"places": [*self.places, *added]})

    def with_refits(self, trials: Iterable[int]) -> Self:
        seeds = self._seeds_taken()
        added = (ModelPlace(each, seeds[self.segment_of(each)], wave=self._next_wave, is_refit=True) for each in trials)
        return self.model_copy(update={"places": [*self.places, *added]})

    def with_failures(self, failures: Mapping[int, str]) -> Self:
        return self.model_copy(update={"failures": {**self.failures, **failures}})

    def with_length(self, length: Mapping[str, JsonValue]) -> Self:
        """Give all later trials these `steps` and `epochs`."""
        searches = [
            Search(
                base={**search.base, **length},
                space={name: options for name, options in search.space.items() if name not in length},
            )
            for search in self.searches
        ]
        return self.model_copy(update={"searches": searches})

    def is_consistent(self, models: int) -> bool:
        return (
            len(self.places) == models
            and all(place.trial < len(self.draws) for place in self.places)
            and all(draw.search < len(self.searches) for draw in self.draws)
        )

    @property
    def _next_wave(self) -> int:
        return self.places[-1].wave + 1 if self.places else 0

    def _seeds_taken(self) -> Counter[JsonValue]:
        """Each segment counts for itself, so that its models equal those of a run on its rows alone."""
        return Counter(self.segment_of(place.trial) for place in self.places if not place.is_refit)


@dataclass(frozen=True)
class Config:
    run: RunSettings
    models: list[ModelSettings]
    objects: Mapping[str, object] = dataclasses.field(default_factory=dict)
    """This maps each handle in the settings to its Python object."""
    sweep: Sweep | None = None
    """Without a sweep, each model counts as a trial of its own."""
    function: FunctionConfig | None = None
    """A run of the user's function has this, and no models."""

    @property
    def places(self) -> Sequence[ModelPlace]:
        if self.sweep:
            return self.sweep.places
        return [ModelPlace(index, index) for index in range(len(self.models))]

    @property
    def entries(self) -> list[ModelEntry]:
        return list(map(ModelEntry, itertools.count(), self.places, self.models))

    def require_objects(self) -> None:
        given = [(key, getattr(model, key)) for model in self.models for key in having(Trait.OBJECT) if key != "metric"]
        for key, handle in (*given, ("metric", self.run.metric)):
            if is_handle(handle) and handle not in self.objects:
                raise InputError(
                    f"the {key} {handle} is a Python object, and a run's folder holds none",
                    remedy=f"give it again from Python, as in sgc.resume(run, {key}=...)",
                )

    @property
    def has_user_code(self) -> bool:
        texts = [getattr(model, name) for model in self.models for name in having(Trait.CODE)]
        return any(map(is_user_code, [*texts, self.run.metric]))

    def with_run(self, **changes: Any) -> "Config":
        return replace(self, run=self.run.model_copy(update=changes))

    def with_wave(self, draws: Sequence[Draw]) -> "Config":
        """Add the models of some more trials, which start once all earlier models have ended."""
        assert self.sweep is not None
        sweep = self.sweep.with_wave(draws, self.run.folds)
        settings = {trial: sweep.settings_of(draw) for trial, draw in enumerate(draws, len(self.sweep.draws))}
        models = [*self.models, *(settings[place.trial] for place in sweep.places[len(self.models) :])]
        return replace(self, models=models, sweep=sweep).with_run(models=len(models))

    def with_refits(self, by_trial: Mapping[int, ModelSettings]) -> "Config":
        assert self.sweep is not None
        models = [*self.models, *by_trial.values()]
        return replace(self, models=models, sweep=self.sweep.with_refits(by_trial)).with_run(models=len(models))
