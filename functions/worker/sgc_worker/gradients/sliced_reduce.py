"""Under `--decode fleet`, partial gradients stay in the store, and workers reduce them one slice at a time.

A slice is an even share of all of a gradient's values, whichever tensors they belong to. A stored result is a row of
frames, one for each slice of each part. So a ranged read brings a whole frame, with its own checksum and a header that
says what it is.
"""

import itertools
import json
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import replace
from typing import Self

import torch
from torch import Tensor

from sgc_worker.gradients.gradient_sum import GradientSum
from sgc_worker.storage.base import READS_AT_ONCE, Store
from sgc_worker.wire import frames
from sgc_worker.wire.protocol import TERMS_POLL_SECONDS, TERMS_WAIT_SECONDS, Term, WireDtype, result_key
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


class SliceReader:
    """A reader fetches one slice of many partial gradients in parallel, and holds only a bounded number of bytes."""

    def __init__(self, store: Store, session: str, index: int, check_wanted: Callable[[], None]) -> None:
        """`check_wanted` raises an error if the task has been cancelled."""
        self._store = store
        self._session = session
        self._index = index
        self._check_wanted = check_wanted
        self._reads: dict[Term, Future[frames.Frame | None]] = {}

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        for read in self._reads.values():
            read.cancel()

    def wait_for_all_terms(self, first_terms: Sequence[Term], key: str) -> list[Term] | None:
        """Begin to read the first terms, and return the whole list once it is at `key`. Return None if it is late."""
        self._start_reading(first_terms[: _most_at_once(first_terms)])
        give_up_at = time.monotonic() + TERMS_WAIT_SECONDS
        while time.monotonic() < give_up_at:
            try:
                return [Term(*term) for term in json.loads(self._store.read(key))[self._index]]
            except (FileNotFoundError, ValueError):
                self._check_wanted()
                time.sleep(TERMS_POLL_SECONDS)
        return None

    def add_up(self, terms: Sequence[Term]) -> tuple[GradientSum, list[int]]:
        """Return the sum, and the numbers of the terms that are missing or damaged.

        The terms are added in order, so that two calls for one slice agree.
        """
        total = GradientSum()
        lost = []
        at_once = _most_at_once(terms)
        self._start_reading(terms[:at_once])
        for number, term in enumerate(terms):
            frame = self._reads.pop(term).result()
            self._start_reading(terms[number + at_once : number + at_once + 1])
            self._check_wanted()
            if frame is None:
                lost.append(number)
            elif not lost:
                (partial,) = unpack_partials(frame)
                total.add(partial, term.coefficient, frame.header["gradients"] if term.coded else 0)
        return total, lost

    def _start_reading(self, terms: Sequence[Term]) -> None:
        for term in terms:
            if term not in self._reads:
                self._reads[term] = _readers.submit(self._read, term)

    def _read(self, term: Term) -> frames.Frame | None:
        try:
            frame = frames.unpack(self._store.read_range(result_key(self._session, term.task), term.start, term.stop))
        except (FileNotFoundError, frames.FrameError):
            return None
        if frame.header.get("is") != [term.task, term.part, self._index]:
            return None
        return frame


def _most_at_once(terms: Sequence[Term]) -> int:
    largest = max((term.stop - term.start for term in terms), default=1)
    return max(2, _READ_AHEAD_BYTES // largest)
