"""This module decides which arrays a worker copies to its own disk, and prices reading the others from EFS."""

from collections.abc import Iterable

from sgc.scheduling.unit import StoredArray
from sgc_worker.runtime.lambda_layer import UNPACKED_BYTES

SCRATCH_MB = 2048
ROOM_BYTES = SCRATCH_MB * 2**20 - UNPACKED_BYTES


def uncopied(arrays: Iterable[StoredArray], room_bytes: int) -> list[StoredArray]:
    """Return those of one model's arrays that do not fit. The smallest are copied first."""
    arrays = sorted(arrays, key=lambda each: each.size_bytes)
    copied = set()
    for array in arrays:
        if array.digest not in copied and array.size_bytes <= room_bytes:
            copied.add(array.digest)
            room_bytes -= array.size_bytes
    return [array for array in arrays if array.digest not in copied]
