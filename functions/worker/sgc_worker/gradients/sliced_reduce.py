"""Under `--decode fleet`, partial gradients stay in the store, and workers reduce them one slice at a time.

A slice is an even share of all of a gradient's values, whichever tensors they belong to. A stored result is a row of
frames, one for each slice of each part. So a ranged read brings a whole frame, with its own checksum and a header that
says what it is.
"""

import itertools
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import replace

import torch
from torch import Tensor

from sgc_worker.gradients.gradient_sum import GradientSum
from sgc_worker.storage.base import READS_AT_ONCE, Store
from sgc_worker.wire import frames
from sgc_worker.wire.protocol import Term, WireDtype, result_key
from sgc_worker.wire.tensors import PartialGradient, pack_partials, unpack_partials

_READ_AHEAD_BYTES = 2**28

_readers = ThreadPoolExecutor(READS_AT_ONCE, "sgc-read")


class SlicedResult:
    def __init__(self, task: int, wire: WireDtype) -> None:
        self._task = task
        self._wire = wire
        self._frames: list[bytes] = []
        self.edges: list[list[int]] = []
        """Each part has the byte offsets at which its slices begin, and then the offset at which the last one ends."""

    def add(self, partial: PartialGradient, sizes: Sequence[int], gradients: int, slices: int) -> None:
        """`sizes` counts the values of each tensor, unused ones too.

        The first `gradients` tensors are gradients, and the rest are changes of buffers.
        """
        edges = [self.edges[-1][-1] if self.edges else 0]
        for index in range(slices):
            header = {"is": [self._task, len(self.edges), index], "gradients": gradients}
            self._frames.append(pack_partials([_slice(partial, sizes, index, slices)], self._wire, header))
            edges.append(edges[-1] + len(self._frames[-1]))
        self.edges.append(edges)

    def pack(self) -> bytes:
        return b"".join(self._frames)


def _slice(partial: PartialGradient, sizes: Sequence[int], index: int, slices: int) -> PartialGradient:
    """Return one slice. A tensor that lies outside the slice becomes None."""
    if partial.failure:
        return partial
    start, stop = (sum(sizes) * edge // slices for edge in (index, index + 1))
    pieces = [
        tensor.reshape(-1)[max(0, start - first) : stop - first]
        if tensor is not None and max(start, first) < min(stop, last)
        else None
        for tensor, (first, last) in zip(
            partial.tensors, itertools.pairwise([0, *itertools.accumulate(sizes)]), strict=True
        )
    ]
    return replace(partial, tensors=pieces)


def join(slices: Sequence[PartialGradient]) -> PartialGradient:
    """Join the reduced slices, given in order, into float32. Each slice carries the whole loss and weight."""
    tensors: list[Tensor | None] = []
    for pieces in zip(*map(_unscaled, slices), strict=True):
        present = [piece for piece in pieces if piece is not None]
        tensors.append(torch.cat(present) if present else None)
    return replace(slices[0], tensors=tensors, scales=[1.0] * len(tensors))


def _unscaled(partial: PartialGradient) -> Iterator[Tensor | None]:
    for tensor, scale in zip(partial.tensors, partial.scales, strict=True):
        if tensor is None or (tensor.dtype == torch.float32 and scale == 1):
            yield tensor
        else:
            yield tensor.float() * scale


def add_up(
    store: Store, session: str, index: int, terms: Sequence[Term], between_terms: Callable[[], None]
) -> tuple[GradientSum, list[int]]:
    """Return the sum, and the numbers of the terms that are missing or damaged.

    The terms are added in order, so that two calls for one slice agree.
    """

    def read(term: Term) -> frames.Frame | None:
        try:
            frame = frames.unpack(store.read_range(result_key(session, term.task), term.start, term.stop))
        except (FileNotFoundError, frames.FrameError):
            return None
        if frame.header.get("is") != [term.task, term.part, index]:
            return None
        return frame

    total = GradientSum()
    lost = []
    for number, (term, frame) in enumerate(zip(terms, _read_ahead(read, terms), strict=True)):
        between_terms()
        if frame is None:
            lost.append(number)
        elif not lost:
            (partial,) = unpack_partials(frame)
            total.add(partial, term.coefficient, frame.header["gradients"] if term.coded else 0)
    return total, lost


def _read_ahead(read: Callable[[Term], frames.Frame | None], terms: Sequence[Term]) -> Iterator[frames.Frame | None]:
    """Read many terms in parallel, but hold only a bounded number of bytes."""
    most = max(2, _READ_AHEAD_BYTES // max(term.stop - term.start for term in terms))
    reading: deque[Future[frames.Frame | None]] = deque()
    try:
        for term in terms:
            reading.append(_readers.submit(read, term))
            if len(reading) >= most:
                yield reading.popleft().result()
        while reading:
            yield reading.popleft().result()
    finally:
        for future in reading:
            future.cancel()
