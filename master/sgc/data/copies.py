"""`find_copies` finds rows that are copies of each other. A copy on each side of a split would be a free answer.

Rows with few possible values also repeat by chance. New data will repeat them too, so those are no copies.
"""

from collections.abc import Callable, Iterable

import numpy as np
import xxhash

from sgc.data.dataset import Array, blocks
from sgc.data.splits import Rows

_FEWEST_DISTINCT = 10
_MOST_COPIES_OF_A_ROW = 32
_TIMES_CHANCE = 5
_MOST_DISAGREEING = 1 / 3
"""If more of the repeated inputs than this have several targets, they are separate observations."""
_MIXER = np.uint64(0x9E3779B97F4A7C15)


def hash_rows(array: Array) -> Array:
    hashes: list[int] = []
    for _, block in blocks(array):
        rows = np.ascontiguousarray(block).reshape(len(block), -1).view(np.uint8)
        hashes += (xxhash.xxh3_64_intdigest(row.data) for row in rows)
    return np.array(hashes, np.uint64)


def hash_columns(columns: Iterable[Array]) -> Array:
    """Return a hash of each row of these numeric columns."""
    hashes = np.zeros(1, np.uint64)
    for column in columns:
        bits = np.nan_to_num(column.astype(np.float64) + 0.0, nan=np.inf).view(np.uint64)
        hashes = (hashes ^ bits ^ (bits >> np.uint64(32))) * _MIXER
        hashes ^= hashes >> np.uint64(29)
    return hashes


def find_copies(hashes: Array, columns: Callable[[], Iterable[Array]], targets: Array) -> Rows | None:
    """Number the rows so that copies share a number, or return None if there are none.

    `hashes` stand for the rows' inputs, and `columns` yields some or all of those inputs.
    """
    _, first_rows, numbers, sizes = np.unique(hashes, return_index=True, return_inverse=True, return_counts=True)
    rows = len(hashes)
    if not max(_FEWEST_DISTINCT, rows / _MOST_COPIES_OF_A_ROW) <= len(sizes) < rows:
        return None
    chance = 1.0
    for column in columns():
        chance *= _chance_of_a_match(np.unique(column, return_counts=True)[1])
    if _chance_of_a_match(sizes) < _TIMES_CHANCE * chance:
        return None

    repeated = np.flatnonzero(sizes[numbers] > 1)
    differs = hash_rows(targets[repeated]) != hash_rows(targets[first_rows[numbers[repeated]]])
    if sizes[np.unique(numbers[repeated[differs]])].sum() > _MOST_DISAGREEING * len(repeated):
        return None
    # Numbers that follow the rows' order do not depend on the hash function.
    return np.asarray(first_rows.argsort().argsort()[numbers])


def _chance_of_a_match(counts: Array) -> float:
    """Return the chance that two different rows have the same value."""
    total = float(counts.sum())
    return float((counts * (counts - 1.0)).sum() / (total * (total - 1)))
