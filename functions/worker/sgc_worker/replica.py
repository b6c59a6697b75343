"""A worker's copy of one model, with its data, kept between calls."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np
import torch
from torch import Tensor

from sgc_worker import building, frames
from sgc_worker.batches import OpenArray, take
from sgc_worker.protocol import ModelSpec, Passes, Span
from sgc_worker.stores import Store
from sgc_worker.tensors import Partial, fill, to_blob


def forward_passes(spans: Sequence[Span], passes: Passes, micro_batch: int) -> Iterator[list[Span]]:
    """Group spans into forward passes, each of at most `micro_batch` samples where the model allows."""
    if passes is Passes.WHOLE_CHUNK:
        yield from ([span] for span in spans)
        return
    gathered: list[Span] = []
    room = micro_batch
    for start, stop, coefficient in spans:
        position = start
        while position < stop:
            size = min(room, stop - position)
            gathered.append((position, position + size, coefficient))
            position += size
            room -= size
            if not room or passes is Passes.PER_CHUNK:
                yield gathered
                gathered, room = [], micro_batch
    if gathered:
        yield gathered


class Replica:
    def __init__(self, key: str, store: Store, open_array: OpenArray) -> None:
        frame = frames.unpack(store.read(key))
        self._spec = spec = ModelSpec.from_json(frame.header)
        self._model = building.build_model(spec.architecture, spec.seed, store.read)
        self._loss = building.build_loss(spec.loss, store.read)
        self._inputs, self._targets = open_array(spec.inputs), open_array(spec.targets)
        tensors = building.named_tensors(self._model)
        fill([tensors[name] for name in spec.constants], frame.blobs)
        self._trainable = [tensors[name] for name in spec.trainable]
        self.result_sizes = [tensors[name].numel() for name in (*spec.trainable, *spec.statistics)]
        self.gradients = len(spec.trainable)
        self.size_bytes = sum(tensor.nbytes for tensor in tensors.values())
        self._weights_key: str | None = None

    def load(self, key: str, read: Callable[[str], bytes]) -> None:
        """Take on one step's weights and batch, unless they are loaded already."""
        if key == self._weights_key:
            return
        frame = frames.unpack(read(key))
        rows, *blobs = frame.blobs
        self._weights_key = None
        fill(self._trainable, blobs[: len(self._trainable)])
        self._buffer_blobs = blobs[len(self._trainable) :]
        self._rows = np.frombuffer(rows, np.int64)
        self._step_seed = frame.header["seed"]
        self._weights_key = key

    def rehearse(self, samples: int) -> Partial:
        """A pass on the model as it was built, so that the first real one finds everything loaded."""
        names = (*self._spec.statistics, *self._spec.counters)
        self._buffer_blobs = [to_blob(self._model.get_buffer(name).clone()) for name in names]
        self._rows = np.arange(min(samples, self._spec.micro_batch)) % len(self._inputs)
        self._step_seed, self._weights_key = 0, None
        return self.compute([(0, len(self._rows), 1.0)], lambda: None)

    def compute(self, spans: Sequence[Span], between_passes: Callable[[], None]) -> Partial:
        spec = self._spec
        loss = weight = 0.0
        changes: dict[str, Tensor] = {}
        try:
            for group in forward_passes(spans, spec.passes, spec.micro_batch):
                between_passes()
                before = self._reset_buffers()
                pass_loss, pass_weight = self._backward(group)
                loss += pass_loss
                weight += pass_weight
                share = sum((stop - start) * coefficient for start, stop, coefficient in group)
                for name, old in before.items():
                    change = (self._model.get_buffer(name).detach() - old).float() * share
                    changes[name] = changes[name] + change if name in changes else change
            gradients = [None if tensor.grad is None else tensor.grad.to_dense() for tensor in self._trainable]
        finally:
            for tensor in self._trainable:
                tensor.grad = None
        tensors = [*gradients, *(changes.get(name) for name in spec.statistics)]
        return Partial(loss, weight, tensors, [1.0] * len(tensors))

    def _reset_buffers(self) -> dict[str, Tensor]:
        """Every pass starts from the step's statistics, so copies of a chunk agree."""
        # Looked up each time, since a forward pass may replace a buffer instead of writing to it.
        names = self._spec.statistics
        fill([self._model.get_buffer(name) for name in (*names, *self._spec.counters)], self._buffer_blobs)
        return {name: self._model.get_buffer(name).detach().clone() for name in names}

    def _backward(self, group: Sequence[Span]) -> tuple[float, float]:
        """Add the gradient of one pass to `.grad`, and return its weighted loss and weight."""
        rows = np.concatenate([self._rows[start:stop] for start, stop, _ in group])
        if self._spec.passes is not Passes.SHARED:
            building.seed_generators(building.derive_seed(self._step_seed, group[0][0]))
        output = self._model(take(self._inputs, rows, pixels=True))
        targets = take(self._targets, rows, pixels=False)
        sizes = [stop - start for start, stop, _ in group]
        pairs = zip(output.split(sizes), targets.split(sizes), strict=True) if len(group) > 1 else [(output, targets)]
        roots = []
        loss = weight = 0.0
        for (_, _, coefficient), pair in zip(group, pairs, strict=True):
            span_loss, span_weight = self._loss(*pair)
            loss += coefficient * span_loss.item()
            weight += coefficient * (span_weight.item() if isinstance(span_weight, Tensor) else float(span_weight))
            if span_loss.requires_grad:
                roots.append(span_loss * coefficient)
        if roots:
            torch.autograd.backward(roots)  # Given the coefficients as gradients, it would import sympy.
        return loss, weight
