"""This module checks that a data-parallel scheme can train a run's models, and works out the workload."""

from dataclasses import replace
from typing import cast

from sgc.coding.specs import DataParallelSpec
from sgc.errors import InputError
from sgc.estimates.workload import Workload
from sgc.machine import memory_bytes
from sgc.messages import Setting
from sgc.models.checks.memory import MemoryNeed, need_of
from sgc.models.defaults import batch_of_one
from sgc.models.model_set import ModelSet
from sgc.planning.plan import Plan
from sgc.scheduling.scheduler import layout_for
from sgc_worker.wire.protocol import Passes

MAX_HELD_BYTES = 8 * 2**30
_SMALL_CHUNK = 8


def data_parallel_workload(plan: Plan, models: ModelSet) -> tuple[Workload, list[str]]:
    """Return the workload under the plan's scheme, and warnings for the user."""
    _require_room_for_models(plan, models)
    analyses = models.analyses()

    # A result carries the changes of the buffers as well as the gradient.
    values = tuple(count + analysis.mutable.values for count, analysis in zip(plan.parameters, analyses, strict=True))
    workload = replace(plan, parameters=values).workload(pairs=any(analysis.pairs for analysis in analyses))
    spec = cast(DataParallelSpec, plan.spec)
    _require_room_for_results(spec, workload)

    notes = [f"{caveat}. --scheme solo is exact." for analysis in analyses for caveat in analysis.caveats]
    return workload, notes + _small_chunk_warnings(spec, workload, models)


def memory_needs(plan: Plan, workload: Workload, models: ModelSet) -> list[MemoryNeed]:
    """A pass holds a chunk, or a micro-batch of it if the model allows that."""
    needs = []
    for definition, stats, analysis in zip(models.definitions, models.stats, models.analyses(), strict=True):
        config = replace(workload.scheduler_config, batch_size=workload.model_plans[definition.index].batch_size)
        samples = max(stop - start for start, stop in layout_for(cast(DataParallelSpec, plan.spec), config).chunks)
        setting = "batch_size"
        if analysis.passes is not Passes.WHOLE_CHUNK and samples > definition.settings.micro_batch:
            samples = definition.settings.micro_batch
            setting = "micro_batch"
        needs.append(need_of(definition, stats, samples, setting, solo=False))
    return needs


def _require_room_for_models(plan: Plan, models: ModelSet) -> None:
    held = sum(model_plan.checkpoint_bytes for model_plan in plan.model_plans)
    held += sum(stats.given_bytes for stats in models.stats)
    held = round(held * (1 + plan.later_share))
    limit = min(MAX_HELD_BYTES, memory_bytes())
    if held > limit:
        raise InputError(
            f"the master would hold {held / 2**30:.0f} GiB of models, and the limit is {limit / 2**30:.0f}",
            remedy="use " + Setting("scheme", "solo") + ", which leaves them with the workers",
        )


def _require_room_for_results(spec: DataParallelSpec, workload: Workload) -> None:
    layers = layout_for(spec, workload.scheduler_config).layers
    results = sum(layer.code.workers for layer in layers if not layer.code.streams)
    held = results * max(workload.sizes).gradient
    if held > MAX_HELD_BYTES and workload.decode != "fleet":
        raise InputError(
            Setting("code", "cyclic") + f" would hold {held / 2**30:.0f} GiB of partial gradients for one step, "
            f"and the limit is {MAX_HELD_BYTES >> 30}",
            remedy="use " + Setting("code", "groups") + ", or " + Setting("decode", "fleet"),
        )


def _small_chunk_warnings(spec: DataParallelSpec, workload: Workload, models: ModelSet) -> list[str]:
    mixing = [index for index, analysis in enumerate(models.analyses()) if analysis.mixes_samples]
    if not mixing:
        return []
    batch_size, index = min((workload.model_plans[index].batch_size, index) for index in mixing)
    if batch_size < 2:
        raise batch_of_one(models.definitions[index])

    chunks = layout_for(spec, replace(workload.scheduler_config, batch_size=batch_size)).chunks
    smallest = min(stop - start for start, stop in chunks)
    if smallest >= _SMALL_CHUNK:
        return []
    if models.stats[index].has_batch_norm:
        layer = "BatchNorm"
    else:
        layer = "The mixing layer"
    return [
        f"{layer} uses each chunk's own statistics, and a chunk holds as few as {smallest} samples. "
        "Fewer workers or a larger batch will train better."
    ]
