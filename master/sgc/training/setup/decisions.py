"""`prepare_run` turns settings into a `PreparedRun`, or refuses them before anything is written or spent.

It also names each setting that the user gave and the run does not use.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from pydantic import BaseModel

from sgc.config.run_config import Config
from sgc.config.settings import ModelSettings, Trait, having
from sgc.data.preprocessing.input_coding import TableInputs
from sgc.data.preprocessing.preprocessor import Preprocessor, preparation_file
from sgc.data.tables.table_reader import TableReader
from sgc.engine.kind import RunStart
from sgc.engine.prepared_run import PreparedRun
from sgc.fleets.interface import Capacity
from sgc.legacy.format_1 import data_history
from sgc.messages import flag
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
from sgc.training.setup.scheme_selection import requires_data_parallel, select_scheme, unused_by_plan
from sgc_worker.train.custom_optimizer import keywords_taken
from sgc_worker.usercode import importer

_Unused = tuple[tuple[str, ...], str]
"""This is some settings, and the reason why none of them has an effect."""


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
    if models.code.uses_a_hub and not (resumed or config.run.frozen_weights):
        plan = replace(plan, settings=plan.settings.model_copy(update={"frozen_weights": "once"}))
    if fleet.costs_money:  # This comes after the choice of the scheme and of the batch size, so it changes no weight.
        plan = with_a_worker_for_each_model(plan, config.run, fleet.quota())
    workload = plan.workload(pairs=selection.pairs)
    fleet.fit_memory(max(unit.memory_need.usual_bytes for unit in units if unit.memory_need))
    fleet.set_clock_mode(solo_on_wall_clock=selection.local_wall_clock)
    stack_notes = _stack(units, plan, manifest, min(plan.spec.workers, fleet.priced(workload).workers))

    warnings = list(dict.fromkeys([*models.warnings, *selection.notes, *selection.sized.warnings]))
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
        needs=models.needs,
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


def unused_settings(config: Config, plan: Plan, models: ModelSet, fleet: Capacity) -> list[str]:
    """A setting of a model is named only if no model uses it, because a sweep shares its settings."""
    reasons = {name: why for names, why in _of_run(plan, fleet) for name in names if _is_given(config.run, name)}
    by_model = [
        {name: why for names, why in _of_model(definition, prepared.preprocessor, config.objects) for name in names}
        for definition, prepared, _ in models.resolved
    ]
    for name in dict.fromkeys(name for unused in by_model for name in unused):
        given = [unused for unused, model in zip(by_model, config.models, strict=True) if _is_given(model, name)]
        if given and all(name in unused for unused in given):
            reasons[name] = given[0][name]
    flags_of: dict[str, list[str]] = {}
    for name, why in reasons.items():
        flags_of.setdefault(why, []).append(flag(f"no_{name}" if name == "header" else name))
    return [f"Not used, because {why}: {', '.join(flags)}." for why, flags in flags_of.items()]


def _is_given(settings: BaseModel, name: str) -> bool:
    return bool(getattr(settings, name) != type(settings).model_fields[name].default)


def _of_run(plan: Plan, fleet: Capacity) -> Iterator[_Unused]:
    yield from unused_by_plan(plan)
    if fleet.costs_money:
        yield ("memory_mb",), "the workers' memory is the stack's MemorySize"
        if not plan.settings.function:
            yield ("efs",), "`sgc deploy` decides whether the stack has EFS"
        return
    yield ("stack", "function", "store"), "the workers are local"
    if fleet.clock == "wall":
        yield ("bandwidth", "seconds_per_sample", "in_region", "efs"), "this run's clock is not simulated"


def _of_model(definition: ModelDefinition, preprocessor: Preprocessor, objects: Mapping[str, Any]) -> Iterator[_Unused]:
    settings = definition.settings
    if not isinstance(preprocessor.inputs, TableInputs):
        yield (*having(Trait.COMMAS), "header"), "the data is no table"
        if not settings.data.lower().endswith(".npy"):  # There, the target names a file.
            yield ("target",), "the data is no table"
    if not (Path(settings.data).is_dir() and preprocessor.inputs.shape[-2:] == (settings.image_size,) * 2):
        yield ("image_size",), "the data is no folder of images"
    if settings.scale and not any(preprocessor.scalings):
        yield ("scale",), "the model normalises its first layer"
    if definition.optimizer and not _takes_a_rate(definition, objects):
        yield ("lr",), "the optimizer sets its own learning rate"


def _takes_a_rate(definition: ModelDefinition, objects: Mapping[str, Any]) -> bool:
    assert definition.optimizer is not None
    make = objects.get(definition.settings.optimizer)
    make = make or importer.resolve(definition.optimizer, definition.sources.__getitem__)
    return bool(keywords_taken(make, lr=definition.settings.lr))
