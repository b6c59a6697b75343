"""This module checks that a data-parallel scheme can train a run's models."""

from collections.abc import Sequence
from dataclasses import replace
from typing import cast

from sgc.coding.specs import DataParallelSpec
from sgc.errors import InputError
from sgc.estimates.workload import Workload
from sgc.machine import memory_bytes
from sgc.messages import Setting
from sgc.models.checks.memory import MemoryCheck
from sgc.models.defaults import batch_of_one
from sgc.models.definition import ModelUnit
from sgc.planning.plan import Plan
from sgc.scheduling.scheduler import layout_for
from sgc_worker.wire.protocol import Passes

MAX_HELD_BYTES = 8 * 2**30
_SMALL_CHUNK = 8


def check_chunks(plan: Plan, workload: Workload, units: Sequence[ModelUnit], memory: MemoryCheck) -> list[str]:
    """Give each unit its need of memory under the plan's scheme, and return warnings for the user."""
    spec = cast(DataParallelSpec, plan.spec)
    _require_room_for_results(spec, workload)
    notes = [f"{caveat}. --scheme solo is exact." for unit in units for caveat in unit.split_analysis.caveats]
    notes += _small_chunk_warnings(spec, workload, units)

    for unit in units:  # A pass holds a chunk, or a micro-batch of it if the model allows that.
        samples = max(_chunk_sizes(spec, workload, unit))
        setting = "batch_size"
        micro_batch = unit.definition.settings.micro_batch
        if unit.split_analysis.passes is not Passes.WHOLE_CHUNK and samples > micro_batch:
            samples = micro_batch
            setting = "micro_batch"
        unit.memory_need = memory.require_fit(unit, samples, setting, solo=False)
    return notes


def _chunk_sizes(spec: DataParallelSpec, workload: Workload, unit: ModelUnit) -> list[int]:
    config = replace(workload.scheduler_config, batch_size=unit.plan.batch_size)
    return [stop - start for start, stop in layout_for(spec, config).chunks]


def require_room_for_models(plan: Plan, units: Sequence[ModelUnit]) -> None:
    held = sum(unit.plan.checkpoint_bytes + unit.stats.given_bytes for unit in units)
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
    held = results * max(unit_plan.size.gradient for unit_plan in workload.unit_plans)
    if held > MAX_HELD_BYTES and workload.decode != "fleet":
        raise InputError(
            Setting("code", "cyclic") + f" would hold {held / 2**30:.0f} GiB of partial gradients for one step, "
            f"and the limit is {MAX_HELD_BYTES >> 30}",
            remedy="use " + Setting("code", "groups") + ", or " + Setting("decode", "fleet"),
        )


def _small_chunk_warnings(spec: DataParallelSpec, workload: Workload, units: Sequence[ModelUnit]) -> list[str]:
    mixing = [unit for unit in units if unit.split_analysis.mixes_samples]
    if not mixing:
        return []
    unit = min(mixing, key=lambda unit: unit.plan.batch_size)
    if unit.plan.batch_size < 2:
        raise batch_of_one(unit.definition)
    smallest = min(_chunk_sizes(spec, workload, unit))
    if smallest >= _SMALL_CHUNK:
        return []
    if unit.stats.has_batch_norm:
        layer = "BatchNorm"
    else:
        layer = "The mixing layer"
    return [
        f"{layer} uses each chunk's own statistics, and a chunk holds as few as {smallest} samples. "
        "Fewer workers or a larger batch will train better."
    ]
