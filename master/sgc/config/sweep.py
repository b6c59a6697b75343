"""A `Sweep` says which trial each model belongs to, and how to draw more trials.

A trial is one choice of settings. It has one model for each fold and repeat.
Trials are added in waves, and a model keeps its number for ever. So the lists here only grow.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Self

from pydantic import BaseModel, ConfigDict, JsonValue, NonNegativeInt, PositiveInt

from sgc.config.checking import check
from sgc.config.handles import CODE_SETTINGS, ROW_SETTINGS
from sgc.config.model_defaults import with_model_defaults
from sgc.config.settings import LIST_SETTINGS, ModelSettings
from sgc.messages import Setting

PREPARED_SETTINGS = (
    *CODE_SETTINGS,
    *LIST_SETTINGS,
    *ROW_SETTINGS,
    "data",
    "target",
    "header",
    "scale",
    "image_size",
    "validation",
    "init",
)
"""A value of one of these has to be prepared on the user's machine, because it names files or changes the arrays."""


class ModelPlace(NamedTuple):
    """This is a model's place in its run."""

    trial: NonNegativeInt
    seed_index: NonNegativeInt
    """The weights and the batches follow from this number. It is the model's own, not counting refitted models."""
    fold: NonNegativeInt | None = None
    wave: NonNegativeInt = 0
    is_refit: bool = False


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
    return {name: value for name, value in values.items() if name in (*PREPARED_SETTINGS, "loss_args.ignore_index")}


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
        members = [
            (trial, fold if folds else None)
            for trial in range(len(self.draws), len(self.draws) + len(draws))
            for _ in range(self.repeats)
            for fold in range(folds or 1)
        ]
        wave = self._next_wave
        added = [
            ModelPlace(trial, seed, fold, wave) for seed, (trial, fold) in enumerate(members, self._next_seed_index)
        ]
        return self.model_copy(update={"draws": [*self.draws, *draws], "places": [*self.places, *added]})

    def with_refit(self, trial: int) -> Self:
        place = ModelPlace(trial, self._next_seed_index, wave=self._next_wave, is_refit=True)
        return self.model_copy(update={"places": [*self.places, place]})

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

    @property
    def _next_seed_index(self) -> int:
        return sum(not place.is_refit for place in self.places)
