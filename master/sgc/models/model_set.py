"""A `ModelSet` resolves all the models of a run, and gives each distinct one a dry run."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from typing import Any, NamedTuple, TypeVar

from sgc.activity import tracked
from sgc.config.run_config import Config, Draw, ModelEntry, ModelPlace, Sweep, prepared_values
from sgc.config.settings import MAX_MODELS, MAX_NAME
from sgc.data.preprocessing.preprocessor import Preprocessor
from sgc.environment.needs import needs_of
from sgc.errors import InputError
from sgc.messages import listed
from sgc.models.checks import data_parallelism, measuring
from sgc.models.checks.data_parallelism import SplitAnalysis
from sgc.models.checks.dry_run import NeedsSoloError
from sgc.models.checks.memory import MemoryCheck
from sgc.models.definition import ModelDefinition, ModelUnit, Template
from sgc.models.resolver import DataHistory, ResolvedModel, Resolver, absolute_paths
from sgc.planning.unit_plans import ModelStats
from sgc.runs.folder import RunManifest
from sgc.sweeps import search_space
from sgc.sweeps.trial_names import name_suffixes, trial_suffixes
from sgc.usercode import dependencies
from sgc.usercode.bundle import CodeBundle

_Result = TypeVar("_Result")
_MOST_SEGMENT_WARNINGS = 5


class ResumeInfo(NamedTuple):
    """A resumed run keeps what it settled when it began."""

    manifest: RunManifest
    history: DataHistory


class ModelSet:
    """The constructor marks a trial that no scheme can train, and raises `InputError` if that leaves none.

    It writes nothing.
    """

    def __init__(
        self,
        config: Config,
        resumed: ResumeInfo | None = None,
        *,
        must_split: bool = False,
        memory: MemoryCheck | None = None,
        shares_files: bool = True,
    ) -> None:
        """`must_split` says that the run cannot use `solo`. `shares_files` says that workers see this machine's."""
        config.require_objects()
        self.memory = memory or MemoryCheck()
        self.manifest = resumed.manifest if resumed else None
        self.stored_models = resumed.manifest.models if resumed else 0
        self.code = CodeBundle(config.objects, resumed.manifest.folders if resumed else ())
        self._config = config
        self._must_split = must_split
        self._analyses: dict[str, SplitAnalysis] = {}
        self._dry_runs: dict[str, tuple[ModelStats, list[str]]] = {}
        self._failures = dict(config.sweep.failures) if config.sweep else {}

        # A run that has begun goes on, whatever files its code reads.
        watching: AbstractContextManager[dependencies.Watched] = nullcontext(dependencies.Watched([], set()))
        if config.has_user_code:
            watching = dependencies.watching_files(config.run.files, strictly=not (shares_files or resumed))
        with watching as watched:
            history = resumed.history if resumed else DataHistory()
            self._resolver = Resolver(self.code, config.run, history, self.memory)
            self.resolved = self._resolve_all(history.preprocessors)
            self.definitions = [model.definition for model in self.resolved]
            self.metric = self._resolver.metric.text if self._resolver.metric else config.run.metric
            metric_warnings = list(self._try_metric())
            self.sweep = config.sweep and config.sweep.with_failures(self._failures)
            self.templates = list(self._templates(self.sweep)) if self.sweep and config.run.adds_models else []

        arguments = [each.args for each in config.models], config.sweep
        self.needs = needs_of(self.code.packages, self.code.sources, watched.cached, arguments)
        dry_runs = [self._dry_runs[definition.signature] for definition in self.definitions]
        self.warnings = _warnings_of(self.resolved)
        self.warnings += [*watched.warnings, *metric_warnings, *(line for _, lines in dry_runs for line in lines)]
        self.warnings += measuring.failure_warnings(self.definitions[self.stored_models :])

    def stats_of(self, definition: ModelDefinition) -> ModelStats:
        return self._dry_runs[definition.signature][0]

    def analysed(self, units: Sequence[ModelUnit]) -> list[ModelUnit]:
        """Return copies that say how each batch may be split. Raise `InputError` if one cannot be split at all."""
        return [
            replace(unit, analysis=_once(self._analyses, unit.definition, data_parallelism.analyse))
            for unit in tracked("Checking how each batch may be split", units)
        ]

    def _resolve_all(self, preprocessors: Sequence[Preprocessor]) -> list[ResolvedModel]:
        models = list(itertools.zip_longest(self._config.entries, self._name_suffixes(), preprocessors))
        resolved: list[ResolvedModel] = []
        errors = []
        for entry, suffix, stored in tracked("Preparing and trying each model", models):
            if entry.place.trial in self._failures:
                continue
            if entry.number >= self.stored_models and entry.settings.segment is None:
                self._resolver.require_inputs(entry.settings)
            try:
                resolved.append(self._resolver.resolve(entry, suffix, stored))
                self._try(resolved[-1].definition)
            except InputError as error:
                if entry.number < self.stored_models or isinstance(error, NeedsSoloError):
                    raise
                errors.append(error)
                self._failures[entry.place.trial] = str(error)

        working = [each for each in resolved if each.definition.place.trial not in self._failures]
        if not any(each.definition.settings.segment is None for each in working):
            raise errors[0]

        def failed(entry: ModelEntry, suffix: str) -> ResolvedModel:
            index, place, settings = entry
            name = (settings.name or (settings.model or "model").rpartition(":")[2]) + suffix
            untried = settings.model_copy(update={"name": name[:MAX_NAME]} | absolute_paths(settings))
            tried = (each.definition.settings for each in resolved if each.definition.place.trial == place.trial)
            definition = working[0].definition.standing_in_for(
                index, place, next(tried, untried), self._failures[place.trial]
            )
            return ResolvedModel(definition, working[0].prepared, [])

        stand_ins = [failed(entry, suffix) for entry, suffix, _ in models if entry.place.trial in self._failures]
        return sorted([*working, *stand_ins], key=lambda model: model.definition.index)

    def _name_suffixes(self) -> list[str]:
        """A stored model's name has its suffix already."""
        config = self._config
        if config.sweep is None:
            return name_suffixes(config.models)
        suffixes = trial_suffixes(config.sweep)
        return [""] * self.stored_models + [suffixes[place.trial] for place in config.places[self.stored_models :]]

    def _try(self, definition: ModelDefinition) -> None:
        if self._must_split:  # This goes first, because it names some layers that the dry run would only fail on.
            _once(self._analyses, definition, data_parallelism.analyse)
        _once(self._dry_runs, definition, measuring.measure)
        metric = self._config.run.metric
        is_ranked = metric in definition.metrics and metric != "loss" and definition.baseline
        if definition.settings.segment is not None and is_ranked and metric not in definition.baseline:
            raise InputError(f"its validation rows give {metric} no value")

    def _try_metric(self) -> Iterator[str]:
        kinds = {(each.settings.model, each.settings.data): each for each in self.definitions if not each.failure}
        for definition in kinds.values():
            if definition.metric:
                yield from measuring.try_metric(definition, str(self._config.run.metric))

    def _templates(self, sweep: Sweep) -> Iterator[tuple[Template, Preprocessor]]:
        """Resolve what the run's later models may need. A choice that cannot be resolved fails once it is drawn."""
        run = self._config.run
        places = [ModelPlace(0, 0, is_refit=True)] if run.refit else []
        if run.sampler == "tpe":
            places += [ModelPlace(0, 0, fold if run.folds else None) for fold in range(run.folds or 1)]
        for number in tracked("Preparing the data of later models", range(len(sweep.searches))):
            for values in _choices(sweep, number, every_one=run.sampler == "tpe"):
                settings = sweep.settings_of(Draw(search=number, values=values))
                for place in places:
                    try:
                        definition, prepared, _ = self._resolver.resolve(ModelEntry(MAX_MODELS, place, settings), "")
                    except InputError:
                        if place.is_refit and values in sweep.working_in(number):
                            raise
                        continue
                    template = Template(search=number, values=prepared_values(values), definition=definition)
                    yield template, prepared.preprocessor


def _warnings_of(models: Sequence[ResolvedModel]) -> list[str]:
    """Hundreds of segments may have one warning. It is given once, and only if it does not hold for all the rows."""
    segments: dict[str, dict[str | None, None]] = {}
    for model in models:
        for line in model.warnings:
            segments.setdefault(line, {})[model.definition.settings.segment] = None
    of_some = [f"{line} This holds for {listed(each, 3)}." for line, each in segments.items() if None not in each]
    if len(of_some) > _MOST_SEGMENT_WARNINGS:
        of_some[_MOST_SEGMENT_WARNINGS:] = [f"Segments have {len(of_some) - _MOST_SEGMENT_WARNINGS:,} more warnings."]
    return [*(line for line, each in segments.items() if None in each), *of_some]


def _choices(sweep: Sweep, number: int, *, every_one: bool) -> list[dict[str, Any]]:
    """Return a point for each choice of data and code in one search. Its other values are those of a working trial."""
    points = sweep.working_in(number)
    if every_one:
        other_values = (points or list(sweep.drawn_in(number).values()))[0]
        space = prepared_values(sweep.searches[number].space)
        choices = itertools.product(*map(search_space.distinct, space.values()))
        points += [other_values | dict(zip(space, choice, strict=True)) for choice in choices]
    first: dict[str, dict[str, Any]] = {}
    for point in points:
        first.setdefault(repr(sorted(prepared_values(point).items())), point)
    return list(first.values())


def _once(
    results: dict[str, _Result], definition: ModelDefinition, check: Callable[[ModelDefinition], _Result]
) -> _Result:
    """Check only the first model of each signature."""
    if definition.signature not in results:
        results[definition.signature] = check(definition)
    return results[definition.signature]
