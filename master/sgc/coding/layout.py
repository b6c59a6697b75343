"""A layout says how a batch is cut into chunks, and which of them each worker sums."""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

from sgc.coding.codes import Code, decoder_of
from sgc.coding.decoding import Tally
from sgc_worker.wire.protocol import Span


class Layer(NamedTuple):
    """A layer is a set of chunks that are coded together. A job's gradient is the sum of its decoded layers."""

    code: Code
    chunks: range
    """These are the places of the code's chunks in the batch. The layers of a job use each place from 0 up once."""
    chunk_share: int = 1
    """This is the size of each chunk, relative to those of the job's other layers."""


class Layout:
    """Chunks hold whole samples, so they may be uneven or empty. Each sample is in exactly one.

    BatchNorm cannot normalise one sample. With `pairs`, a batch that would have such a chunk is
    cut two samples at a time.
    """

    def __init__(
        self, layers: Sequence[Layer], batch_size: int, *, pairs: bool = False, max_amplification: float = math.inf
    ) -> None:
        self.layers = layers
        self._max_amplification = max_amplification
        shares = {chunk: layer.chunk_share for layer in layers for chunk in layer.chunks}
        marks = [0, *itertools.accumulate(shares[chunk] for chunk in range(len(shares)))]
        edges = [batch_size * mark // marks[-1] for mark in marks]
        if pairs and any(stop - start == 1 for start, stop in itertools.pairwise(edges)):
            edges = [batch_size // 2 * mark // marks[-1] * 2 for mark in marks[:-1]] + [batch_size]
        self._bounds = list(itertools.pairwise(edges))
        self.chunks = [(start, stop) for start, stop in self._bounds if start < stop]
        self.spans = [[self._spans(layer, worker) for worker in range(layer.code.workers)] for layer in layers]
        """This is indexed by layer, and then by worker."""
        self.samples = [[sum(stop - start for start, stop, _ in spans) for spans in layer] for layer in self.spans]

    def new_tally(self, layer: int) -> Tally:
        return Tally(decoder_of(self.layers[layer].code), self._max_amplification)

    def _spans(self, layer: Layer, worker: int) -> list[Span]:
        row = decoder_of(layer.code).rows[worker]
        spans = [(*self._bounds[layer.chunks[chunk]], value) for chunk, value in row]
        return [span for span in spans if span[0] < span[1]]
