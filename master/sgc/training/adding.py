"""`ModelAdder` adds models to a prepared run. It defines them from the run's templates, and checks them.

It reads no file of the user's, so a detached master can use it too.
"""

import functools
import itertools
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import replace

from sgc.activity import tracked
from sgc.config.run_config import Config, ModelEntry, ModelPlace
from sgc.config.settings import MAX_NAME, ModelSettings
from sgc.engine.prepared_run import PreparedRun
from sgc.errors import InputError
from sgc.files.stored import write_file
from sgc.models import fingerprints
from sgc.models.checks import data_parallelism, measuring, resumability
from sgc.models.checks.data_parallelism import SplitAnalysis
from sgc.models.checks.memory import MemoryCheck
from sgc.models.defaults import check_against_plan, with_default_sizes, with_optimizer
from sgc.models.definition import ModelDefinition, ModelUnit, Template, template_for
from sgc.models.stacking import keep_stacks, plan_stacks
from sgc.planning.plan import Plan
from sgc.planning.unit_plans import ModelStats, keep_rungs, make_unit_plans
from sgc.runs.folder import RunFolder, RunManifest
from sgc.runs.preparation_file import read_preparation_file
from sgc.scheduling.unit import Size
from sgc.sweeps.trial_names import trial_suffixes
from sgc_worker.wire.protocol import WireDtype


class ModelAdder:
    def __init__(self, run: PreparedRun[ModelUnit], templates: Sequence[Template], config: Config) -> None:
        assert config.sweep is not None
        self._run = run
        self._templates = templates
        self._sweep = config.sweep
        self._suffixes = trial_suffixes(config.sweep)
        self._measured: dict[str, tuple[ModelStats, SplitAnalysis | None]] = {}
        self._stand_in = next(unit.definition for unit in run.units if not unit.definition.failure)

        trials = defaultdict[tuple[int, int], list[ModelEntry]](list)
        for entry in config.entries[len(run.units) :]:
            trials[entry.place.trial, entry.place.wave].append(entry)
        self._trials = tracked("Trying the next models", trials.values())

    def add_new(self, folder: RunFolder, memory: MemoryCheck, *, may_be_solo: bool) -> list[ModelUnit]:
        """Add a new wave. Its models get their names and default sizes here."""
        run = self._run
        preparation = read_preparation_file(folder.preprocessors, len(run.units))
        check = functools.partial(self._check, memory=memory, may_be_solo=may_be_solo)
        units = self._add([each for trial in self._trials for each in self._new_trial(trial, check)])
        if run.plan.may_stack:
            plan_stacks(units, run.plan.settings, run.plan.spec.workers)
        run.manifest = with_decisions(run.manifest, run.plan, run.units, units)
        run.refresh()

        of_stand_in = preparation.position_of(self._stand_in.index)
        definitions = (unit.definition for unit in units)
        positions = [of_stand_in if each.failure else self._template(each.place).preparation for each in definitions]
        write_file(folder.preprocessors, preparation.with_models([*preparation.models, *positions]).content())
        return units

    def add_stored(self, manifest: RunManifest) -> None:
        """Add models that have passed their checks in an earlier attempt."""
        run = self._run
        self._add([each for trial in self._trials for each in self._stored_trial(trial)])
        keep_rungs(run.units, manifest.rungs)
        if run.plan.may_stack:
            keep_stacks(run.units, manifest.stacks)
        run.manifest = manifest
        run.earlier_manifest = manifest
        run.refresh()

    def _stored_trial(self, trial: Sequence[ModelEntry]) -> list[ModelDefinition]:
        failure = self._sweep.failures.get(trial[0].place.trial)
        if failure:
            return self._stand_ins(trial, trial[0].settings, failure)
        return self._define(trial)

    def _new_trial(
        self, trial: Sequence[ModelEntry], check: Callable[[ModelDefinition], None]
    ) -> list[ModelDefinition]:
        if trial[0].place.is_refit:
            definitions = self._define(trial)
            check(definitions[0])
            return definitions
        try:
            definitions = self._with_defaults(self._define(trial))
        except InputError as error:
            return self._with_defaults(self._stand_ins(trial, trial[0].settings, str(error)))
        try:
            check(definitions[0])
            for definition in definitions:
                self._measure(definition)
        except InputError as error:
            return self._stand_ins(trial, definitions[0].settings, str(error))
        return definitions

    def _template(self, place: ModelPlace) -> Template:
        return template_for(self._templates, self._sweep.draws[place.trial], place)

    def _define(self, trial: Sequence[ModelEntry]) -> list[ModelDefinition]:
        return [self._template(entry.place).define(*entry) for entry in trial]

    def _stand_ins(self, trial: Sequence[ModelEntry], settings: ModelSettings, failure: str) -> list[ModelDefinition]:
        return [self._stand_in.standing_in_for(entry.number, entry.place, settings, failure) for entry in trial]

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
            analysis = data_parallelism.analyse(definition) if self._run.units[0].analysis else None
            self._measured[definition.signature] = stats, analysis
        stats, analysis = self._measured[definition.signature]
        return with_optimizer(stats, definition.settings), analysis

    def _check(self, definition: ModelDefinition, memory: MemoryCheck, *, may_be_solo: bool) -> None:
        memory.before_building(definition.settings, definition.architecture, definition.sources.__getitem__)
        (unit,) = self._units([definition])
        check_against_plan(self._run.plan.settings, unit)
        if may_be_solo:
            memory.require_fit(unit, unit.plan.batch_size, "batch_size", solo=True)
            resumability.check_resumable(definition, unit.plan)

    def _units(self, definitions: Sequence[ModelDefinition]) -> list[ModelUnit]:
        """The new models are assumed to be as fast as the first one, until their calls are timed."""
        run = self._run
        first = run.units[0]
        entries = [definition.entry for definition in definitions]
        measured = list(map(self._measure, definitions))
        unit_plans = make_unit_plans(
            run.plan.settings,
            entries,
            [stats for stats, _ in measured],
            first.plan.sample_seconds,
            run.manifest.watched,
        )
        return [
            ModelUnit(
                index=definition.index,
                definition=definition,
                plan=unit_plan,
                stats=stats,
                analysis=analysis,
                step_time=first.step_time,
            )
            for definition, unit_plan, (stats, analysis) in zip(definitions, unit_plans, measured, strict=True)
        ]

    def _add(self, definitions: Sequence[ModelDefinition]) -> list[ModelUnit]:
        run = self._run
        units = self._units(definitions)
        pairs = count_buffers(units, run.plan.settings.wire)
        run.extend(
            units, self._sweep.with_failures({each.place.trial: each.failure for each in definitions if each.failure})
        )
        run.workload = run.workload.with_plans(run.plan.unit_plans, pairs=pairs)
        return units


def count_buffers(units: Sequence[ModelUnit], wire: WireDtype) -> bool:
    """A partial gradient carries the changes of the buffers too, so add them to the sizes in the units' plans.

    Return whether every forward pass needs at least two samples.
    """
    for unit in units:
        if unit.analysis:
            unit.plan = replace(unit.plan, size=Size.of(unit.stats.parameters + unit.analysis.mutable.values, wire))
    return any(unit.analysis and unit.analysis.pairs for unit in units)


def with_decisions(
    manifest: RunManifest, plan: Plan, units: Sequence[ModelUnit], new: Sequence[ModelUnit]
) -> RunManifest:
    """Return the manifest with what a resume must keep of each model. It lacks the fingerprints of the `new` ones."""
    changes: dict[str, object] = {
        "fingerprint": manifest.fingerprint | fingerprints.fingerprint([unit.definition for unit in new]),
        "rungs": [list(unit.plan.eval_schedule.rungs) for unit in units] if plan.settings.halving else [],
    }
    if units[0].channels_last is not None:
        changes["channels_last"] = [bool(unit.channels_last) for unit in units]
    if plan.may_stack:
        changes |= {"stacks": [unit.plan.stack for unit in units], "stack_models": plan.settings.stack_models}
    return manifest.model_copy(update=changes)


def keep_layouts(units: Sequence[ModelUnit], manifest: RunManifest) -> None:
    """A memory format changes the rounding, so a run keeps those that it has chosen."""
    if manifest.channels_last:
        for unit, channels_last in zip(
            units, itertools.chain(manifest.channels_last, itertools.repeat(False)), strict=False
        ):
            unit.channels_last = channels_last
