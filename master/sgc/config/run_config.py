"""A `Config` holds a run's checked settings: those of the run, and those of each model."""

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from sgc.config.handles import CODE_SETTINGS, OBJECT_SETTINGS, is_handle, is_user_code
from sgc.config.settings import ModelSettings, RunSettings
from sgc.config.sweep import Draw, ModelPlace, Sweep
from sgc.errors import InputError


@dataclass(frozen=True)
class Config:
    run: RunSettings
    models: list[ModelSettings]
    objects: Mapping[str, object] = dataclasses.field(default_factory=dict)
    """This maps each handle in the settings to its Python object."""
    sweep: Sweep | None = None
    """The first two releases stored none. Each of their models counts as a trial of its own."""

    @property
    def places(self) -> Sequence[ModelPlace]:
        if self.sweep:
            return self.sweep.places
        return [ModelPlace(index, index) for index in range(len(self.models))]

    def require_objects(self) -> None:
        given = [(key, getattr(model, key)) for model in self.models for key in OBJECT_SETTINGS if key != "metric"]
        for key, handle in (*given, ("metric", self.run.metric)):
            if is_handle(handle) and handle not in self.objects:
                raise InputError(
                    f"the {key} {handle} is a Python object, and a run's folder holds none",
                    remedy=f"give it again from Python, as in sgc.resume(run, {key}=...)",
                )

    @property
    def has_user_code(self) -> bool:
        texts = [getattr(model, name) for model in self.models for name in CODE_SETTINGS]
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

    def with_refit(self, trial: int, settings: ModelSettings) -> "Config":
        assert self.sweep is not None
        models = [*self.models, settings]
        return replace(self, models=models, sweep=self.sweep.with_refit(trial)).with_run(models=len(models))
