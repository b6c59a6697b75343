"""`prepare_run` turns settings into a `PreparedRun`, or refuses them before anything is written or spent."""

from collections.abc import Sequence
from dataclasses import replace

from sgc.config.run_config import Config
from sgc.config.settings import ModelSettings
from sgc.data.preprocessing.input_coding import TableInputs
from sgc.data.preprocessing.pipeline import PreparedData
from sgc.data.preprocessing.preprocessor import preparation_file
from sgc.data.tables.table_reader import TableReader
from sgc.engine.kind import PreparedRun
from sgc.engine.reporter import Reporter
from sgc.fleets.interface import Fleet
from sgc.legacy.format_1 import data_history
from sgc.models import fingerprints
from sgc.models.checks.memory import MemoryCheck
from sgc.models.definition import ModelDefinition
from sgc.models.model_set import ModelSet, ResumeInfo
from sgc.models.stacking import ModelToStack, Stacks, plan_stacks, safe_stacks
from sgc.planning.plan import Plan
from sgc.planning.plan_builder import with_a_worker_for_each_model, within_quota
from sgc.planning.unit_plans import is_papers_cnn
from sgc.runs.folder import RunFolder, RunManifest
from sgc.training.setup.scheme_selection import Selection, requires_data_parallel, select_scheme
from sgc.training.setup.unused_settings import unused_settings
from sgc.usercode.dependencies import installed_here


def prepare_run(
    config: Config,
    plan: Plan,
    folder: RunFolder,
    manifest: RunManifest | None,
    fleet: Fleet,
    reporter: Reporter,
    *,
    must_simulate: bool = False,
) -> PreparedRun:
    """`manifest` is that of the run to resume, or None for a new run."""
    quota = fleet.quota()
    plan = within_quota(plan, config, quota, reporter.say)

    resumed = None
    if manifest:
        resumed = ResumeInfo(manifest, data_history(folder, manifest, manifest.models))
    models = ModelSet(
        config,
        resumed,
        data_parallel=requires_data_parallel(config, plan),
        memory=MemoryCheck(fleet.worker_memory_mb, reporter.alert),
        shares_files=fleet.worker_memory_mb is None,
    )
    if manifest:
        fingerprints.require_unchanged(models.definitions[: manifest.models], manifest.fingerprint)

    selection = select_scheme(config, plan, models, can_simulate=fleet.can_simulate, must_simulate=must_simulate)
    if fleet.costs_money:
        selection = _with_enough_workers(selection, config, quota)
    fleet.fit_memory(max(need.usual_bytes for need in selection.memory_needs))
    fleet.set_clock_mode(solo_on_wall_clock=selection.local_wall_clock)
    stacks = _stacks(models, selection, fleet)
    selection = _stacked(selection, stacks)

    package_warnings = fleet.package_warnings(installed_here(models.code.packages))
    warnings = list(dict.fromkeys([*models.warnings, *package_warnings, *selection.notes, *selection.sized.warnings]))
    unused = []
    if not resumed:
        unused = unused_settings(config, selection.sized.plan, models, fleet)
    data_summary = [line for prepared in models.prepared for line in prepared.notes]
    if not resumed and any(map(_might_be_tabular, config.models, models.prepared)):
        data_summary.append("On most tables, --model tabular --folds 5 predicts better than this default network.")
    for line in dict.fromkeys([*data_summary, *warnings, *unused, *stacks.notes]):
        reporter.say(line)

    preprocessors = [prepared.preprocessor for prepared in models.prepared]
    preparation = preparation_file([*preprocessors, *(preprocessor for _, preprocessor in models.templates)])
    positions = zip(models.templates, preparation.models[len(preprocessors) :], strict=True)
    templates = [replace(template, preparation=position) for (template, _), position in positions]
    files = {folder.preprocessors.name: preparation.with_models(preparation.models[: len(preprocessors)]).content()}
    return PreparedRun(
        sweep=models.sweep,
        templates=templates,
        plan=selection.sized.plan,
        workload=selection.workload,
        definitions=selection.sized.definitions,
        analyses=selection.analyses,
        step_times=selection.step_times,
        earlier_manifest=manifest,
        manifest=_manifest(models, selection, stacks),
        files=files | _code_files([*models.definitions, *(template.definition for template in templates)]),
        bytecode=models.code.bytecode,
        memory_needs=selection.memory_needs,
        warnings=[*warnings, *unused],
        is_papers_cnn=all(map(is_papers_cnn, config.models)),
    )


def _might_be_tabular(settings: ModelSettings, prepared: PreparedData) -> bool:
    return settings.model is None and isinstance(prepared.preprocessor.inputs, TableInputs)


def _with_enough_workers(selection: Selection, config: Config, quota: int | None) -> Selection:
    """This comes after the choice of the scheme and of the batch size, so it changes no weight."""
    plan = with_a_worker_for_each_model(selection.sized.plan, config.run, quota)
    if plan is selection.sized.plan:
        return selection
    return replace(selection, sized=selection.sized._replace(plan=plan), workload=plan.workload())


def _stacks(models: ModelSet, selection: Selection, fleet: Fleet) -> Stacks:
    """A resumed run keeps its stacks, unless it is given another limit."""
    plan = selection.sized.plan
    if not plan.may_stack:
        return Stacks([], [])
    kept = []
    if models.manifest and models.manifest.stack_models == plan.settings.stack_models:
        kept = models.manifest.stacks
    candidates = list(map(ModelToStack, selection.sized.definitions, plan.model_plans, models.stats))
    workers = min(plan.spec.workers, fleet.priced(selection.workload).workers)
    new = plan_stacks(candidates[len(kept) :], plan.settings, workers)
    old = safe_stacks(candidates, kept)
    return Stacks([*old.of_models, *new.of_models], [*old.notes, *new.notes])


def _stacked(selection: Selection, stacks: Stacks) -> Selection:
    plan = selection.sized.plan.stacked(stacks.of_models)
    workload = selection.workload.stacked(stacks.of_models)
    return replace(selection, sized=selection.sized._replace(plan=plan), workload=workload)


def _manifest(models: ModelSet, selection: Selection, stacks: Stacks) -> RunManifest:
    plan = selection.sized.plan
    rungs = []
    if plan.settings.halving:
        rungs = [list(model_plan.eval_schedule.rungs) for model_plan in plan.model_plans]
    manifest = models.manifest or RunManifest(
        fingerprint={}, prepared=True, keeps_copies_together=True, reader=TableReader.version
    )
    layouts = manifest.channels_last or list(selection.channels_last)
    if layouts:
        layouts = layouts + [False] * (plan.models - len(layouts))
    changes: dict[str, object] = {
        "fingerprint": fingerprints.fingerprint(models.definitions),
        "rungs": rungs,
        "channels_last": layouts,
        "size_rule": selection.sized.size_rule,
        "watched": selection.sized.watched,
        "folders": list(models.code.folders),
        "lists_contents": True,
    }
    if stacks.of_models:
        changes |= {"stacks": stacks.of_models, "stack_models": plan.settings.stack_models}
    return manifest.model_copy(update=changes)


def _code_files(definitions: Sequence[ModelDefinition]) -> dict[str, bytes]:
    """A run's folder never holds a pickle."""
    return {key: code for each in definitions for key, code in each.sources.items() if key.endswith((".py", ".zip"))}
