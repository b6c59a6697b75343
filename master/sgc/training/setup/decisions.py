"""`prepare_run` turns settings into a `PreparedRun`, or refuses them before anything is written or spent."""

from collections.abc import Sequence
from dataclasses import replace

from sgc.config.settings import ModelSettings
from sgc.data.preprocessing.input_coding import TableInputs
from sgc.data.preprocessing.preprocessor import preparation_file
from sgc.data.tables.table_reader import TableReader
from sgc.engine.kind import RunStart
from sgc.engine.prepared_run import PreparedRun
from sgc.legacy.format_1 import data_history
from sgc.models import fingerprints
from sgc.models.checks.memory import MemoryCheck
from sgc.models.definition import ModelDefinition, ModelUnit
from sgc.models.model_set import ModelSet, ResumeInfo
from sgc.models.resolver import ResolvedModel
from sgc.models.sizing import SizedModels
from sgc.models.stacking import keep_stacks, plan_stacks, undo_unsafe_stacks
from sgc.planning.plan import Plan
from sgc.planning.plan_builder import with_a_worker_for_each_model
from sgc.runs.folder import RunManifest
from sgc.training.adding import keep_layouts, with_decisions
from sgc.training.model_kind import ModelKind
from sgc.training.setup.scheme_selection import requires_data_parallel, select_scheme
from sgc.training.setup.unused_settings import unused_settings
from sgc.usercode.dependencies import installed_here


def prepare_run(start: RunStart) -> PreparedRun[ModelUnit]:
    config, plan, manifest, folder, fleet, reporter, must_simulate = start
    resumed = None
    if manifest:
        resumed = ResumeInfo(manifest, data_history(folder, manifest, manifest.models))
    models = ModelSet(
        config,
        resumed,
        must_split=requires_data_parallel(config, plan),
        memory=MemoryCheck(fleet.worker_memory_mb, reporter.alert),
        shares_files=fleet.worker_memory_mb is None,
    )
    if manifest:
        fingerprints.require_unchanged(models.definitions[: manifest.models], manifest.fingerprint)

    selection = select_scheme(config, plan, models, can_simulate=fleet.can_simulate, must_simulate=must_simulate)
    plan = selection.sized.plan
    units = selection.sized.units
    if fleet.costs_money:  # This comes after the choice of the scheme and of the batch size, so it changes no weight.
        plan = with_a_worker_for_each_model(plan, config.run, fleet.quota())
    workload = plan.workload(pairs=selection.pairs)
    fleet.fit_memory(max(unit.memory_need.usual_bytes for unit in units if unit.memory_need))
    fleet.set_clock_mode(solo_on_wall_clock=selection.local_wall_clock)
    stack_notes = _stack(units, plan, manifest, min(plan.spec.workers, fleet.priced(workload).workers))

    package_warnings = fleet.package_warnings(installed_here(models.code.packages))
    warnings = list(dict.fromkeys([*models.warnings, *package_warnings, *selection.notes, *selection.sized.warnings]))
    data_summary = [line for model in models.resolved for line in model.prepared.notes]
    if not resumed:
        warnings += unused_settings(config, plan, models, fleet)
        if any(map(_might_be_tabular, config.models, models.resolved)):
            data_summary.append("On most tables, --model tabular --folds 5 predicts better than this default network.")
    for line in dict.fromkeys([*data_summary, *warnings, *stack_notes]):
        reporter.say(line)

    preprocessors = [model.prepared.preprocessor for model in models.resolved]
    preparation = preparation_file([*preprocessors, *(preprocessor for _, preprocessor in models.templates)])
    positions = zip(models.templates, preparation.models[len(preprocessors) :], strict=True)
    kind = ModelKind([replace(template, preparation=position) for (template, _), position in positions])
    files = {folder.preprocessors.name: preparation.with_models(preparation.models[: len(preprocessors)]).content()}
    return PreparedRun(
        kind=kind,
        units=units,
        plan=plan,
        workload=workload,
        sweep=models.sweep,
        manifest=_manifest(models, selection.sized),
        earlier_manifest=manifest,
        files=files | _code_files([*models.definitions, *kind.later_definitions]),
        bytecode=models.code.bytecode,
        warnings=warnings,
    )


def _might_be_tabular(settings: ModelSettings, model: ResolvedModel) -> bool:
    return settings.model is None and isinstance(model.prepared.preprocessor.inputs, TableInputs)


def _stack(units: Sequence[ModelUnit], plan: Plan, manifest: RunManifest | None, workers: int) -> list[str]:
    """Return notes on the stacks. A resumed run keeps its stacks, unless it is given another limit."""
    if not plan.may_stack:
        return []
    kept = []
    if manifest and manifest.stack_models == plan.settings.stack_models:
        kept = manifest.stacks
    keep_stacks(units, kept)
    return [*undo_unsafe_stacks(units), *plan_stacks(units[len(kept) :], plan.settings, workers)]


def _manifest(models: ModelSet, sized: SizedModels) -> RunManifest:
    manifest = models.manifest or RunManifest.new().model_copy(update={"reader": TableReader.version})
    keep_layouts(sized.units, manifest)
    changes: dict[str, object] = {
        "fingerprint": {},
        "size_rule": sized.size_rule,
        "watched": sized.watched,
        "folders": list(models.code.folders),
        "lists_contents": True,
    }
    return with_decisions(manifest.model_copy(update=changes), sized.plan, sized.units, sized.units)


def _code_files(definitions: Sequence[ModelDefinition]) -> dict[str, bytes]:
    """A run's folder never holds a pickle."""
    return {key: code for each in definitions for key, code in each.sources.items() if key.endswith((".py", ".zip"))}
