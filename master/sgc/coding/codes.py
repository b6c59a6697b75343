"""Under an (n, s) gradient code, the sum of all chunks follows from the results of any n - s workers."""

import copy
import functools
import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Set
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike, NDArray

from sgc.coding.decoding import MAX_CHUNKS, Decoder
from sgc.coding.user_calls import FaultError, Own, UnsupportedError, calling
from sgc.messages import shortened

CodeName = Literal["groups", "cyclic"]
CodeSource = CodeName | Own


class Code(ABC):
    """A code says which chunks of a batch each worker sums, and with which coefficients.

    It claims that the sum of all chunks can be decoded without any `max_stragglers` of the workers.
    `workers` is the paper's n, and `max_stragglers` its s.
    There is one chunk for each worker, unless `chunks` is given.
    """

    def __init__(self, workers: int, max_stragglers: int, chunks: int | None = None) -> None:
        self.workers = workers
        self.max_stragglers = max_stragglers
        self.chunks = workers if chunks is None else chunks
        if not (0 <= max_stragglers < workers and 0 < self.chunks <= MAX_CHUNKS):
            raise ValueError(
                f"a code needs 0 <= max_stragglers < workers, and 1 to {MAX_CHUNKS:,} chunks; "
                f"this one has {workers} workers, {max_stragglers} stragglers and {self.chunks:,} chunks"
            )

    @staticmethod
    def from_matrix(matrix: ArrayLike, max_stragglers: int) -> "Code":
        """Return the code whose matrix has a row for each worker and a column for each chunk."""
        return _Matrix(_as_matrix(matrix), max_stragglers)

    @abstractmethod
    def encoding(self, worker: int) -> Iterable[tuple[int, float]]:
        """Return the chunks that a worker sums, each with its coefficient."""

    def decoding(self, answered: Set[int]) -> Mapping[int, float] | None:
        """Return the coefficients that turn these workers' results into the sum of all chunks, or else None.

        By default, they are found by least squares. What a subclass returns is checked before it is used.
        """
        return self._decoder.solve(answered)

    @functools.cached_property
    def chunks_per_worker(self) -> int:
        """Return the most chunks that one worker sums."""
        return max(map(len, self._decoder.rows))

    @functools.cached_property
    def _decoder(self) -> Decoder:
        own_decoding = None if type(self).decoding is Code.decoding else self.decoding
        with calling("the code's encoding"):
            return Decoder(map(self.encoding, range(self.workers)), self.chunks, self.max_stragglers, own_decoding)


def decoder_of(code: Code) -> Decoder:
    return code._decoder


def claiming(code: Code, max_stragglers: int) -> Code:
    """Return the same code with another claim."""
    other = copy.copy(code)
    other.max_stragglers = max_stragglers
    vars(other).pop("_decoder", None)
    return other


class Groups(Code):
    """This is GC-Rep for any n and s. The workers form groups of at least s + 1, and each group computes one chunk."""

    chunks_per_worker = 1

    def __init__(self, workers: int, max_stragglers: int) -> None:
        super().__init__(workers, max_stragglers, workers // max(1, max_stragglers + 1))

    def encoding(self, worker: int) -> list[tuple[int, float]]:
        return [(((worker + 1) * self.chunks - 1) // self.workers, 1.0)]


class Cyclic(Code):
    """This is the general code of Tandon et al.: worker i combines chunks i to i + s, modulo n."""

    def __init__(self, workers: int, max_stragglers: int) -> None:
        super().__init__(workers, max_stragglers)
        self.chunks_per_worker = max_stragglers + 1

    def encoding(self, worker: int) -> list[tuple[int, float]]:
        row = _cyclic_design(self.workers, self.max_stragglers)[worker]
        return [((worker + offset) % self.workers, value) for offset, value in enumerate(row.tolist())]


@functools.lru_cache(maxsize=16)
def _cyclic_design(workers: int, stragglers: int) -> NDArray[np.float64]:
    """Return each worker's s + 1 coefficients.

    Tandon et al. draw an s x n check matrix at random, which amplifies errors thousands of times at
    n = 256. When s + 1 divides n, all-ones coefficients are a perfect code, and their check matrix
    is made of the harmonics of period s + 1. So we take the nearest harmonics that fit n. A little
    noise then makes every set of n - s results decodable, which harmonics alone do not promise.
    """
    width = stragglers + 1
    positions = np.arange(workers)
    support = (positions[:, None] + np.arange(width)) % workers
    rows = np.full((workers, width), 1 / math.sqrt(width))
    if workers % width:
        cycles = np.rint(np.arange(1, stragglers // 2 + 1) * workers / width)
        phases = np.outer(cycles, positions) * (2 * np.pi / workers)
        alternating = np.tile((-1.0) ** positions, (stragglers % 2, 1))
        checks = np.vstack([math.sqrt(2) * np.cos(phases), math.sqrt(2) * np.sin(phases), alternating])
        checks += min(0.3, 3 / workers) * np.random.default_rng(0).standard_normal(checks.shape)
        checks -= checks.mean(axis=1, keepdims=True)
        for worker, chunks in enumerate(support):
            row = np.linalg.solve(np.vstack([checks[:, chunks], rows[worker]]), np.eye(width)[-1])
            rows[worker] = row / np.linalg.norm(row)
    return rows


class _Matrix(Code):
    def __init__(self, matrix: NDArray[np.float64], max_stragglers: int) -> None:
        super().__init__(len(matrix), max_stragglers, matrix.shape[1])
        self._matrix = matrix
        self.chunks_per_worker = int(np.count_nonzero(matrix, axis=1).max())

    def encoding(self, worker: int) -> list[tuple[int, float]]:
        """A row's scale changes nothing but the rounding, so its largest coefficient becomes 1."""
        chunks = np.flatnonzero(self._matrix[worker])
        values = self._matrix[worker, chunks]
        return list(zip(chunks.tolist(), (values / max(values, key=abs, default=1)).tolist(), strict=True))


def _as_matrix(given: object) -> NDArray[np.float64]:
    """This takes an array, a tensor, nested lists, or one of SciPy's sparse matrices."""
    remedy = "give a Code, or a matrix of real numbers with a row for each worker and a column for each chunk"
    try:
        matrix = np.asarray(given.toarray() if hasattr(given, "toarray") else given)
    except (ValueError, TypeError, RuntimeError):
        matrix = np.empty(0)
    if matrix.ndim != 2 or matrix.dtype.kind not in "biuf" or not matrix.size:
        what = f"{matrix.dtype} of shape {matrix.shape}" if hasattr(given, "shape") else shortened(given)
        raise FaultError(f"the code is {what}", remedy=remedy)
    if not np.isfinite(matrix).all():
        raise FaultError(
            f"the code has NaN or infinity in row {np.argwhere(~np.isfinite(matrix))[0, 0]}", remedy=remedy
        )
    return matrix.astype(np.float64)


def own_code(text: str, given: object) -> Own:
    """`given` is a function of the workers and the stragglers, or else the one code or matrix to use."""
    return Own(text, given if callable(given) else lambda workers, max_stragglers: given)


def make_code(source: CodeSource, workers: int, max_stragglers: int) -> Code:
    """With no straggler to tolerate, each worker computes one chunk, whatever the source is."""
    if source == "groups" or max_stragglers == 0:
        return _built_in(Groups, workers, max_stragglers)
    if isinstance(source, Own):
        return code_from(source, workers, max_stragglers)
    return _built_in(Cyclic, workers, max_stragglers)


@functools.lru_cache(maxsize=1024)
def _built_in(kind: type[Groups | Cyclic], workers: int, max_stragglers: int) -> Code:
    return kind(workers, max_stragglers)


@functools.lru_cache(maxsize=80)
def code_from(own: Own, workers: int, max_stragglers: int) -> Code:
    subject = f"the code {own} for {workers} workers and {max_stragglers} stragglers"
    with calling(subject, may_refuse=True):
        made = own.make(workers, max_stragglers)
        code = made if isinstance(made, Code) else Code.from_matrix(made, max_stragglers)
    if not hasattr(code, "chunks"):
        raise FaultError(f"{subject} has no size", remedy="call super().__init__(workers, max_stragglers)")
    if code.workers != workers or code.max_stragglers < max_stragglers:
        raise UnsupportedError(
            f"{subject} is one for {code.workers} workers and {code.max_stragglers} stragglers",
            remedy="give the run those numbers; a matrix has a row for each worker",
        )
    return code
