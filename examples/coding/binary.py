"""A gradient code whose coefficients are all 0 or 1.

sgc train --scheme gc:s=2 --code examples/coding/binary.py:binary
"""

import numpy as np

from sgc.coding import check_code


def binary(workers, max_stragglers):
    """Return a matrix with a row for each worker and a column for each chunk.

    The workers form s + 1 sets, and each set divides all the chunks among its members.
    So s stragglers leave at least one set complete.
    """
    sets = max_stragglers + 1
    matrix = np.zeros((workers, workers))
    for first in range(sets):
        members = range(first, workers, sets)
        for worker, chunks in zip(members, np.array_split(np.arange(workers), len(members)), strict=True):
            matrix[worker, chunks] = 1
    return matrix


if __name__ == "__main__":
    print(check_code(binary, workers=11, max_stragglers=2))
