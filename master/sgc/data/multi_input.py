"""Several inputs to one model are the fields of one structured array. So code that moves rows treats them as one."""

import keyword
from collections.abc import Iterable, Mapping

import numpy as np

from sgc.data.dataset import Array, blocks, gathered
from sgc.errors import InputError
from sgc.files.names import SplitName, split_name_of
from sgc.messages import listed
from sgc_worker.train.sampler import is_pixels

_BLOCK_BYTES = 2**24


def names_in(arrays: Iterable[str]) -> dict[SplitName, dict[str, str]]:
    """Find each split's arrays such as `x_ids`, `x_ids_val` or `x_test_0`, by the input that each one is."""
    found: dict[SplitName, dict[str, str]] = {}
    for name in arrays:
        first, *words = name.split("_")
        part: SplitName | None = None
        if words:
            for end in (0, -1):
                split, rest = split_name_of(words[end])
                if split and not rest:
                    part = split
                    del words[end]
                    break
        if first.lower() == "x" and words:
            found.setdefault(part or "train", {})["_".join(words)] = name
    return found


def pack_inputs(source: str, inputs: Mapping[str, Array]) -> Array:
    """Numbered inputs are passed by position, and named ones by keyword."""
    if all(name.isdecimal() for name in inputs):
        inputs = {str(place): inputs[name] for place, name in enumerate(sorted(inputs, key=int))}
    else:
        odd = [name for name in inputs if not name.isidentifier() or keyword.iskeyword(name)]
        if odd:
            raise InputError(
                f"{source} has the input {listed(odd)} among named ones", remedy="give all a keyword, or all a number"
            )
    arrays = {name: np.atleast_1d(each) for name, each in inputs.items()}
    counts = {len(array) for array in arrays.values()}
    if len(counts) != 1 or not min(counts):
        sizes = ", ".join(f"{name} has {len(array):,}" for name, array in arrays.items()) or "it has none"
        raise InputError(f"{source} needs as many samples of each input, and {sizes}")
    odd = [name for name, array in arrays.items() if array.dtype.kind not in "fiub" or not array.size]
    if odd:
        raise InputError(f"{source}: the input {listed(odd)} must hold numbers")
    dtype = np.dtype([(name, _type_for(array), array.shape[1:]) for name, array in arrays.items()])

    def block(start: int) -> Array:
        rows = np.empty(min(size, min(counts) - start), dtype)
        for name, array in arrays.items():
            rows[name] = array[start : start + size]
        return rows

    size = max(1, _BLOCK_BYTES // dtype.itemsize)
    return gathered(map(block, range(0, min(counts), size)), min(counts))


def _type_for(array: Array) -> np.dtype[np.generic]:
    """Bytes that are all 0 or 1 are a mask, and must not be scaled as pixels are."""
    if is_pixels(array) and all(block.max() <= 1 for _, block in blocks(array)):
        return np.dtype(np.int8)
    if array.dtype.kind == "f":
        return np.dtype(np.float32)
    return array.dtype.newbyteorder("=")
