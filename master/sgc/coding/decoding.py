"""A `Decoder` finds out which results give the sum of all chunks, and with which coefficients.

It reads a code's encoding once, and derives all else from that. So it treats every code alike.
No coefficients leave this module unless they give each chunk exactly once.
"""

import functools
import math
import operator
from collections.abc import Callable, Collection, Iterable, Mapping, Set
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sgc.coding.user_calls import FaultError, calling
from sgc.messages import first_few

MAX_SOLVED_WORKERS = 1024
MAX_CHUNKS = 16_384
_TOLERANCE = 1e-6
"""A decoding may be this far from 1 on each chunk."""
_NO_RANK_BELOW = 1e-10

Row = tuple[tuple[int, float], ...]
Floats = NDArray[np.float64]
OwnDecoding = Callable[[Set[int]], Mapping[int, float] | None]


class _Factors(NamedTuple):
    """This is the singular value decomposition of the encoding matrix, whose rows are scaled to length 1."""

    lengths: Floats
    matrix: Floats
    everyone: Floats
    """This is the shortest decoding vector if nobody straggles."""
    spanned: Floats
    free: Floats
    """Adding these directions to a decoding vector changes nothing. `spanned` has the other directions."""


class Decoder:
    def __init__(
        self,
        encodings: Iterable[Iterable[tuple[int, float]]],
        chunks: int,
        max_stragglers: int,
        own_decoding: OwnDecoding | None,
    ) -> None:
        self.rows = [_checked_row(worker, encoding, chunks) for worker, encoding in enumerate(encodings)]
        self.workers = len(self.rows)
        self._chunks = chunks
        self._max_stragglers = max_stragglers
        self.is_uncoded = not max_stragglers
        self._own_decoding = own_decoding

        by_row: dict[frozenset[tuple[int, float]], list[int]] = {}
        self._group_of = [by_row.setdefault(frozenset(row), []) for row in self.rows]
        for worker, group in enumerate(self._group_of):
            group.append(worker)
        self.groups = [group for row, group in by_row.items() if row]
        """The workers of a group compute the same sum."""
        self.busy = frozenset(worker for group in self.groups for worker in group)
        """These workers have something to compute."""
        self.streams = sorted(entry for row in by_row for entry in row) == [(chunk, 1.0) for chunk in range(chunks)]
        """Decoding is the plain sum of one result from each group, so results can be added up as they arrive."""
        if self.workers > MAX_SOLVED_WORKERS and not self.streams:
            raise FaultError(
                f"the code has {self.workers} workers, and one that is no plain sum takes at most {MAX_SOLVED_WORKERS}",
                remedy="use fewer",
            )

    def cover(self, workers: Collection[int]) -> Collection[int]:
        """Return the fewest of these workers that give as much as all of them."""
        return {self._group_of[worker][0]: worker for worker in sorted(workers)}.values()

    def settled_by(self, worker: int, answered: Set[int], max_amplification: float) -> Collection[int]:
        """Return the workers whose results are no longer needed, now that `worker` has joined `answered`.

        A solve takes time, so the first one waits for as many results as the matrix has rank, or as the code claims.
        """
        group = self._group_of[worker]
        if self.streams:
            return group
        missing = self.workers - len(answered)
        may_suffice = missing <= self._factors.free.shape[1] and sum(each in answered for each in group) == 1
        if may_suffice or missing <= self._max_stragglers or self._own_decoding:
            coefficients = self.coefficients(answered)
            if coefficients is not None and self.amplification(coefficients) <= max_amplification:
                return range(self.workers)
        return group

    def coefficients(self, answered: Collection[int]) -> dict[int, float] | None:
        """Return the coefficients that turn these workers' results into the sum of all chunks, if there are any."""
        if self.streams or not self._own_decoding:
            return self.solve(answered)
        with calling("the code's decoding"):
            given = self._own_decoding(frozenset(answered))
            if given is None:
                return None
            coefficients = {operator.index(worker): float(value) for worker, value in given.items() if value}
        absent = sorted(coefficients.keys() - set(answered))
        if absent:
            raise FaultError(f"the code's decoding uses worker {absent[0]}, which has not answered")
        if not self._decodes(self._as_vector(coefficients)):
            missing = sorted(set(range(self.workers)).difference(answered))
            raise FaultError(f"the code's decoding does not give the sum of all chunks{without(missing)}")
        return {worker: coefficients.get(worker, 0.0) for worker in answered}

    def solve(self, answered: Collection[int]) -> dict[int, float] | None:
        """Return the coefficients that amplify errors least."""
        if self.streams:
            chosen = [worker for worker in self.cover(answered) if self.rows[worker]]
            return dict.fromkeys(chosen, 1.0) if len(chosen) == len(self.groups) else None
        lengths, _, everyone, spanned, free = self._factors
        present = np.zeros(self.workers, bool)
        present[list(answered)] = True
        if free.shape[1] <= spanned.shape[1]:  # Both systems have the same solution, so solve the smaller one.
            solution = everyone + free @ _least_squares(free[~present], -everyone[~present])
        else:
            solution = np.zeros(self.workers)
            solution[present] = _least_squares(spanned[present].T, everyone @ spanned)
        solution[~present] = 0
        if not self._decodes(solution):
            return None
        values = (solution / lengths).tolist()
        return {worker: values[worker] for worker in answered}

    def amplification(self, coefficients: Mapping[int, float]) -> float:
        """Return the gradient's relative error over the results', for independent chunks of equal size."""
        if self.streams:
            return 1.0
        return float(np.linalg.norm(self._as_vector(coefficients))) / math.sqrt(self._chunks)

    def _as_vector(self, coefficients: Mapping[int, float]) -> Floats:
        vector = np.zeros(self.workers)
        vector[list(coefficients)] = list(coefficients.values())
        return vector * self._factors.lengths

    def _decodes(self, vector: Floats) -> bool:
        return bool(np.abs(vector @ self._factors.matrix - 1).max() <= _TOLERANCE)

    @functools.cached_property
    def _factors(self) -> _Factors:
        matrix = np.zeros((self.workers, self._chunks))
        for worker, row in enumerate(self.rows):
            matrix[worker, [chunk for chunk, _ in row]] = [value for _, value in row]
        lengths = np.linalg.norm(matrix, axis=1)
        lengths[lengths == 0] = 1
        matrix /= lengths[:, None]
        left, singular, right = np.linalg.svd(matrix, full_matrices=self._chunks < self.workers)
        rank = int((singular > _NO_RANK_BELOW * singular[0]).sum())
        everyone = left[:, :rank] @ (right[:rank].sum(axis=1) / singular[:rank])
        return _Factors(lengths, matrix, everyone, left[:, :rank], left[:, rank:])


def _least_squares(matrix: Floats, target: Floats) -> Floats:
    """The matrix is part of an orthogonal one. If all of it is tiny, it is only rounding noise."""
    size = float(np.abs(matrix).max(initial=0))
    if size <= _NO_RANK_BELOW:
        return np.zeros(matrix.shape[1])
    return np.asarray(np.linalg.lstsq(matrix, target, rcond=0.1 * _NO_RANK_BELOW / size)[0], np.float64)


def _checked_row(worker: int, encoding: Iterable[tuple[int, float]], chunks: int) -> Row:
    row = tuple((operator.index(chunk), float(value)) for chunk, value in encoding if value)
    if not all(0 <= chunk < chunks and math.isfinite(value) for chunk, value in row) or len(dict(row)) < len(row):
        raise FaultError(
            f"the code gives worker {worker} the encoding {first_few(row, 4)}",
            remedy=f"give distinct chunks from 0 to {chunks - 1}, with finite coefficients",
        )
    return row


def without(stragglers: Collection[int]) -> str:
    """Return the end of a sentence about decoding."""
    if not stragglers:
        return " even if every worker answers"
    return f" without the worker{'s' * (len(stragglers) > 1)} {first_few(sorted(stragglers), 32)}"


class Tally:
    """A tally tracks the progress towards decoding one coded sum.

    `wanted` holds the workers whose result would still help. It only shrinks, and is empty when the sum can be decoded.
    Decoding multiplies the results' rounding errors. A set of results is enough only if that factor is at most
    `max_amplification`, or if no other result could add to it.
    """

    def __init__(self, decoder: Decoder, max_amplification: float = math.inf) -> None:
        self.decoder = decoder
        self._max_amplification = max_amplification
        self.wanted = set(decoder.busy)
        self.answered: set[int] = set()
        self.used: list[int] = []

    def uses(self, worker: int) -> bool:
        # One more partial gradient than necessary improves the conditioning of a code that is no plain sum.
        return worker in self.wanted or not (self.decoder.streams or worker in self.answered)

    def add(self, worker: int) -> bool:
        """Record a result, and say whether it goes into the sum."""
        used = self.uses(worker)
        self.answered.add(worker)
        if used:
            self.used.append(worker)
            if self.wanted:
                self.wanted.difference_update(self.decoder.settled_by(worker, self.answered, self._max_amplification))
        return used

    def coefficients(self) -> dict[int, float]:
        """Call this once nothing is wanted."""
        found = self.decoder.coefficients(self.used)
        if found is None:
            missing = set(range(self.decoder.workers)).difference(self.used)
            raise FaultError(f"the code cannot decode{without(missing)}", remedy="test it with sgc.coding.check_code")
        return found
