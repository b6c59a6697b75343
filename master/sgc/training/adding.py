"""These functions add models to a prepared run. They define them from the run's templates, and check them.

They read no file of the user's, so a detached master can call them too.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from sgc.activity import tracked
from sgc.config.run_config import Config, ModelPlace
from sgc.config.settings import MAX_NAME, ModelSettings
from sgc.engine.kind import PreparedRun
from sgc.errors import InputError
from sgc.estimates.workload import Size
from sgc.models import fingerprints
from sgc.models.checks import data_parallelism, measuring, resumability
from sgc.models.checks.data_parallelism import SplitAnalysis
from sgc.models.checks.memory import MemoryCheck, need_of
from sgc.models.defaults import check_against_plan, with_default_sizes, with_optimizer
from sgc.models.definition import ModelDefinition
from sgc.models.stacking import ModelToStack, plan_stacks
from sgc.models.templates import Template, template_for
from sgc.planning.unit_plans import ModelStats, make_model_plans, with_rungs
from sgc.runs.folder import RunFolder
from sgc.runs.preparation_file import PreparationFile
from sgc.scheduling.config import StackPlan, at_speeds
from sgc.sweeps.trial_names import trial_suffixes
from sgc.sweeps.waves import later_models


class _Added(NamedTuple):
    definition: ModelDefinition
    stats: ModelStats
    analysis: SplitAnalysis | None
    template: Template | None
    """This is None for a model whose trial has failed its dry run."""


def refit_template(run: PreparedRun, trial: int) -> Template:
    assert run.sweep is not None
    return template_for(run.templates, run.sweep.draws[trial], ModelPlace(trial, 0, is_refit=True))


def with_new_models(
    run: PreparedRun, config: Config, preparation: PreparationFile, memory: MemoryCheck
) -> tuple[PreparedRun, PreparationFile]:
    """Add the models that `config` has beyond the run's. They get their names and default sizes here."""
    adder = _Adder(run, config, memory)
    added = adder.add_all()
    of_stand_in = preparation.models[adder.stand_in.index]
    positions = [each.template.preparation if each.template else of_stand_in for each in added]
    run = _with_new_stacks(_extended(run, config, added), added)
    return run, preparation.with_models([*preparation.models, *positions])


def caught_up(run: PreparedRun, folder: RunFolder) -> PreparedRun:
    """Add the models that earlier attempts have added since the run was prepared, and have written to its folder."""
    stored, manifest = folder.read_config()
    if not (run.sweep and stored.sweep) or len(stored.models) <= len(run.definitions):
        return run
    models = [*run.config.models, *run.added_models]
    sweep = stored.sweep.model_copy(update={"searches": run.sweep.searches})
    config = replace(run.config, models=[*models, *stored.models[len(models) :]], sweep=sweep)
    run = _extended(run, config, _Adder(run, config, None).add_all())
    run = replace(
        run,
        plan=replace(run.plan, model_plans=with_rungs(run.plan.model_plans, manifest.rungs)),
        workload=replace(run.workload, model_plans=with_rungs(run.workload.model_plans, manifest.rungs)),
        manifest=manifest,
        earlier_manifest=manifest,
    )
    return _with_stacks(run, manifest.stacks) if run.plan.may_stack else run


def _with_new_stacks(run: PreparedRun, added: Sequence[_Added]) -> PreparedRun:
    plan = run.plan
    if not plan.may_stack:
        return run
    candidates = [ModelToStack(each.definition, plan.model_plans[each.definition.index], each.stats) for each in added]
    earlier = [model_plan.stack for model_plan in plan.model_plans[: -len(added)]]
    return _with_stacks(run, earlier + plan_stacks(candidates, plan.settings, plan.spec.workers).of_models)


def _with_stacks(run: PreparedRun, stacks: list[StackPlan | None]) -> PreparedRun:
    return replace(
        run,
        plan=run.plan.stacked(stacks),
        workload=run.workload.stacked(stacks),
        manifest=run.manifest.model_copy(update={"stacks": stacks}),
    )


class _Adder:
    def __init__(self, run: PreparedRun, config: Config, memory: MemoryCheck | None) -> None:
        """Without `memory`, the models are stored ones, which have passed their checks."""
        assert config.sweep is not None
        self._run = run
        self._config = config
        self._sweep = config.sweep
        self._memory = memory
        self._suffixes = trial_suffixes(config.sweep)
        self._measured: dict[str, tuple[ModelStats, SplitAnalysis | None]] = {}
        self.stand_in = next(definition for definition in run.definitions if not definition.failure)

    def add_all(self) -> list[_Added]:
        places = self._config.places
        by_trial = defaultdict[tuple[int, int], list[int]](list)
        for index in range(len(self._run.definitions), len(places)):
            by_trial[places[index].trial, places[index].wave].append(index)
        added = []
        for (trial, _), indices in tracked("Trying the next models", by_trial.items()):
            if self._memory and not places[indices[0]].is_refit:
                added += self._new_trial(indices)
            elif trial in self._sweep.failures:
                added += self._failed(
                    self._stand_ins(indices, self._config.models[indices[0]], self._sweep.failures[trial])
                )
            else:
                added += self._working(self._define(indices))
        return added

    def _new_trial(self, indices: Sequence[int]) -> list[_Added]:
        try:
            definitions = self._with_defaults(self._define(indices))
        except InputError as error:
            stand_ins = self._stand_ins(indices, self._config.models[indices[0]], str(error))
            return self._failed(self._with_defaults(stand_ins))
        try:
            return self._working(definitions)
        except InputError as error:
            return self._failed(self._stand_ins(indices, definitions[0].settings, str(error)))

    def _template(self, index: int) -> Template:
        place = self._config.places[index]
        return template_for(self._run.templates, self._sweep.draws[place.trial], place)

    def _define(self, indices: Sequence[int]) -> list[ModelDefinition]:
        config = self._config
        return [self._template(index).define(index, config.places[index], config.models[index]) for index in indices]

    def _stand_ins(self, indices: Sequence[int], settings: ModelSettings, failure: str) -> list[ModelDefinition]:
        return [
            self.stand_in.standing_in_for(index, self._config.places[index], settings, failure) for index in indices
        ]

    def _working(self, definitions: list[ModelDefinition]) -> list[_Added]:
        self._check(definitions[0])
        return [_Added(each, *self._measure(each), self._template(each.index)) for each in definitions]

    def _failed(self, definitions: list[ModelDefinition]) -> list[_Added]:
        return [_Added(each, *self._measure(each), None) for each in definitions]

    def _with_defaults(self, definitions: list[ModelDefinition]) -> list[ModelDefinition]:
        def named(definition: ModelDefinition) -> ModelSettings:
            settings = definition.settings
            name = (settings.name or definition.architecture.name) + self._suffixes[definition.place.trial]
            return settings.model_copy(update={"name": name[:MAX_NAME]})

        rule = self._run.manifest.size_rule
        definitions = [replace(definition, settings=named(definition)) for definition in definitions]
        return with_default_sizes(definitions, rule) if rule else definitions

    def _measure(self, definition: ModelDefinition) -> tuple[ModelStats, SplitAnalysis | None]:
        if definition.signature not in self._measured:
            stats, _ = measuring.measure(definition)
            analysis = data_parallelism.analyse(definition) if self._run.analyses else None
            self._measured[definition.signature] = stats, analysis
        stats, analysis = self._measured[definition.signature]
        return with_optimizer(stats, definition.settings), analysis

    def _check(self, definition: ModelDefinition) -> None:
        if self._memory is None:
            return
        plan = self._run.plan
        self._memory.before_building(definition.settings, definition.architecture, definition.sources.__getitem__)
        stats, _ = self._measure(definition)
        (model_plan,) = make_model_plans(plan.settings, [definition.settings], [definition.place], [stats], 0.0)
        check_against_plan(plan.settings, definition, stats, model_plan)
        if plan.auto or not plan.spec.data_parallel:
            self._memory.require_fit([need_of(definition, stats, model_plan.batch_size, "batch_size", solo=True)])
            resumability.check_resumable(definition, model_plan)


def _extended(run: PreparedRun, config: Config, added: Sequence[_Added]) -> PreparedRun:
    """The new models are assumed to be as fast as the first one, until their calls are timed."""
    assert config.sweep is not None
    plan = run.plan
    definitions = [each.definition for each in added]
    sweep = config.sweep.with_failures({each.place.trial: each.failure for each in definitions if each.failure})
    settings = plan.settings.model_copy(update={"models": len(config.models)})
    model_plans = make_model_plans(
        settings,
        [definition.settings for definition in definitions],
        [definition.place for definition in definitions],
        [each.stats for each in added],
        plan.model_plans[0].sample_seconds,
        run.manifest.watched,
    )
    arrays = tuple(each.stats.arrays for each in added)
    analyses = [each.analysis for each in added if each.analysis]
    values = [each.stats.parameters + (each.analysis.mutable.values if each.analysis else 0) for each in added]
    manifest = run.manifest
    changes = {
        "fingerprint": manifest.fingerprint | fingerprints.fingerprint(definitions),
        "rungs": manifest.rungs and manifest.rungs + [list(each.eval_schedule.rungs) for each in model_plans],
        "channels_last": manifest.channels_last and manifest.channels_last + [False] * len(added),
    }
    return replace(
        run,
        plan=replace(
            plan,
            settings=settings,
            model_plans=plan.model_plans + model_plans,
            parameters=plan.parameters + tuple(each.stats.parameters for each in added),
            arrays=plan.arrays + arrays,
            later_models=tuple(later_models(settings, sweep)),
        ),
        workload=run.workload.with_models(
            at_speeds(model_plans, [run.workload.model_plans[0].sample_seconds] * len(added)),
            [Size.of(count, settings.wire) for count in values],
            arrays,
            pairs=any(analysis.pairs for analysis in analyses),
        ),
        definitions=[*run.definitions, *definitions],
        analyses=[*run.analyses, *analyses],
        step_times=[*run.step_times, *(time for time in run.step_times[:1] for _ in added)],
        manifest=manifest.model_copy(update=changes),
        sweep=sweep,
        added_models=(),
    )
