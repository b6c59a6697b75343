"""`place_data` checks that workers can reach a run's data, before any of it is uploaded."""

import math
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

from sgc.errors import InputError
from sgc.estimates.data_placement import StoredArray
from sgc.estimates.workload import Workload
from sgc.messages import in_bytes
from sgc_worker.runtime.lambda_layer import UNPACKED_BYTES

_LARGEST_SCRATCH_MB = 10_240


def place_data(workload: Workload, worker: dict[str, Any]) -> tuple[Workload, list[str]]:
    """Return the workload with the room that the worker has reported, and a line if data must be read from EFS."""
    has_efs = worker["has_mount"] or workload.store_on_efs
    workload = replace(workload, room_bytes=worker["room_bytes" if has_efs else "disk_bytes"])
    if not workload.uncopied:
        return workload, []
    too_large = [workload.arrays[model] for model in workload.uncopied]
    needed = max(map(_distinct_bytes, too_large))
    trained_on = max(_distinct_bytes(array for array in arrays if not array.validation) for arrays in too_large)
    problem = f"data takes {in_bytes(needed)}, and a worker's disk has room for {in_bytes(workload.room_bytes)}"
    scratch_mb = math.ceil((needed + UNPACKED_BYTES) / 2**20)
    remedy = "use less data"
    if scratch_mb <= _LARGEST_SCRATCH_MB:
        remedy = f"run `sgc deploy --parameter-overrides ScratchSize={scratch_mb}`"
    if has_efs:
        effect = "So workers read each batch from EFS, which is slower and is billed by the read"
        return workload, [f"The {problem}. {effect}. To avoid that, {remedy}."]
    if trained_on > workload.room_bytes:
        raise InputError(f"the {problem}, with no EFS to read it from", remedy=remedy)
    return workload, [f"The {problem}. Workers will have to copy some of it again and again. To avoid that, {remedy}."]


def _distinct_bytes(arrays: Iterable[StoredArray]) -> int:
    return sum({array.digest: array.size_bytes for array in arrays}.values())
