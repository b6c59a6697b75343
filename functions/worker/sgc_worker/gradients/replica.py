"""A replica is a worker's copy of one model, with its data. The worker keeps it between calls."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np
import torch
from torch import Tensor

from sgc_worker.train.batch_loader import call, micro_batches
from sgc_worker.train.sampler import OpenArray
from sgc_worker.train.seeds import derive_seed, seed_generators
from sgc_worker.usercode import building
from sgc_worker.usercode.building import tensor_at
from sgc_worker.usercode.importer import ReadSource
from sgc_worker.usercode.mutation_check import Changed, MutationDetector
from sgc_worker.usercode.output import begin_pass, muted
from sgc_worker.usercode.user_errors import CannotSplitError
from sgc_worker.wire import frames
from sgc_worker.wire.protocol import ModelSpec, Passes, Span
from sgc_worker.wire.tensors import PartialGradient, fill, to_blob

_PROBED_SAMPLES = 8


def forward_passes(spans: Sequence[Span], spec: ModelSpec) -> Iterator[list[Span]]:
    """Group spans into forward passes, each of at most `micro_batch` samples where the model allows."""
    if spec.passes is not Passes.SHARED:
        for start, stop, coefficient in spans:
            if spec.passes is Passes.WHOLE_CHUNK:
                size = stop - start
            else:
                size = spec.micro_batch
            yield from ([(*piece, coefficient)] for piece in micro_batches(start, stop, size, pairs=spec.pairs))
        return
    gathered: list[Span] = []
    room = spec.micro_batch
    for start, stop, coefficient in spans:
        position = start
        while position < stop:
            size = min(room, stop - position)
            gathered.append((position, position + size, coefficient))
            position += size
            room -= size
            if not room:
                yield gathered
                gathered = []
                room = spec.micro_batch
    if gathered:
        yield gathered


class Replica:
    def __init__(self, key: str, read: ReadSource, open_array: OpenArray) -> None:
        spec = ModelSpec.from_json(frames.unpack(read(key)).header)
        self._spec = spec
        self._model = building.build_model(spec.architecture, spec.seed, read)
        self._loss = building.build_loss(spec.loss, read, self._model)
        self.data_keys = (spec.inputs, spec.targets)
        inputs, targets = map(open_array, self.data_keys)
        self._loader = building.build_loader(inputs, targets, spec.augment, read, spec.collate, spec.batch_scaling)
        tensors = building.named_tensors(self._model)
        if spec.constants_key:
            for name, blob in zip(spec.constants, frames.unpack(read(spec.constants_key)).blobs, strict=True):
                # It may be an expanded view, which cannot be written to.
                if bytes(to_blob(tensors[name])) != bytes(blob):
                    fill([tensors[name]], [blob])
        self._trainable = [tensors[name] for name in spec.trainable]
        self.result_sizes = [tensors[name].numel() for name in (*spec.trainable, *spec.statistics)]
        self.gradients = len(spec.trainable)
        self.size_bytes = sum(tensor.nbytes for tensor in tensors.values())
        self._weights_key: str | None = None
        refs = spec.architecture, spec.loss, spec.augment
        self._detector = MutationDetector(self._model, self._loss, self._loader, refs, spec.merged)
        self.needs_rebuild = False
        """The model has changed itself, and must be built again."""
        self.idle_changes: list[str] = []
        """The dry run missed these changes, and they have had no effect so far."""

    def load(self, key: str, read: Callable[[str], bytes]) -> None:
        """Load one step's weights and batch, unless they are loaded already."""
        if key == self._weights_key:
            return
        frame = frames.unpack(read(key))
        rows, *blobs = frame.blobs
        self._weights_key = None
        fill(self._trainable, blobs[: len(self._trainable)])
        self._detector.accept(self._trainable)
        self._buffer_blobs = blobs[len(self._trainable) :]
        self._rows = np.frombuffer(rows, np.int64)
        self._step_seed = frame.header["seed"]
        self._weights_key = key

    def warm_up(self, samples: int) -> PartialGradient:
        """Run a pass on the model as it was built, so that the first real pass finds everything loaded."""
        self._buffer_blobs = [to_blob(tensor_at(self._model, name).clone()) for name in self._spec.merged]
        self._rows = np.arange(max(2, min(samples, self._spec.micro_batch))) % len(self._loader)
        self._step_seed = 0
        self._weights_key = None
        return self.compute([(0, len(self._rows), 1.0)], lambda: None)

    def compute(self, spans: Sequence[Span], between_passes: Callable[[], None]) -> PartialGradient:
        self._detector.accept_globals()
        partial = self._sum(spans, between_passes)
        self._require_no_effect(spans)
        return partial

    def _sum(self, spans: Sequence[Span], between_passes: Callable[[], None]) -> PartialGradient:
        spec = self._spec
        loss = 0.0
        weight = 0.0
        changes: dict[str, Tensor] = {}
        try:
            for group in forward_passes(spans, spec):
                between_passes()
                begin_pass()
                before = self._reset_buffers()
                pass_loss, pass_weight = self._backward(group)
                loss += pass_loss
                weight += pass_weight
                share = sum((stop - start) * coefficient for start, stop, coefficient in group)
                for name, old in before.items():
                    change = (tensor_at(self._model, name).detach() - old).float() * share
                    changes[name] = changes[name] + change if name in changes else change
            gradients = [None if tensor.grad is None else tensor.grad.to_dense() for tensor in self._trainable]
        finally:
            for tensor in self._trainable:
                tensor.grad = None
        tensors = [*gradients, *(changes.get(name) for name in spec.statistics)]
        return PartialGradient(loss, weight, tensors, [1.0] * len(tensors))

    def _require_no_effect(self, spans: Sequence[Span]) -> None:
        """A change that the dry run missed stops the model if it is to a tensor, or if the gradient depends on it."""
        changed = {place: now for place, now in self._detector.changes().items() if place not in self._spec.harmless}
        if not (changed and spans):
            return
        start, stop, _ = spans[0]

        def result() -> Tensor:
            with muted():
                partial = self._sum([(start, min(stop, start + _PROBED_SAMPLES), 1.0)], lambda: None)
            gradients = [each.reshape(-1) for each in partial.tensors[: self.gradients] if each is not None]
            return torch.cat([torch.tensor([partial.loss]), *gradients])

        if any(isinstance(now, Tensor | Changed) for now in changed.values()) or self._detector.has_effect(result):
            self.needs_rebuild = True
            raise CannotSplitError(
                f"{next(iter(changed))!r} changes as the model runs, which a data-parallel step cannot reproduce; "
                "use the solo scheme"
            )
        self.idle_changes = list(changed)

    def _reset_buffers(self) -> dict[str, Tensor]:
        """Every pass starts from the step's statistics, so copies of a chunk agree."""
        # The buffers are looked up each time, since a forward pass may replace a buffer instead of writing to it.
        fill([tensor_at(self._model, name) for name in self._spec.merged], self._buffer_blobs)
        return {name: tensor_at(self._model, name).detach().clone() for name in self._spec.statistics}

    def _backward(self, group: Sequence[Span]) -> tuple[float, float]:
        """Add the gradient of one pass to `.grad`, and return its weighted loss and weight."""
        inputs, targets = self._loader.take(self._rows, group, self._step_seed)
        if self._spec.passes is not Passes.SHARED:
            seed_generators(derive_seed(self._step_seed, group[0][0]))
        output = call(self._model, inputs)
        sizes = [stop - start for start, stop, _ in group]
        pairs = zip(output.split(sizes), targets.split(sizes), strict=True) if len(group) > 1 else [(output, targets)]
        roots = []
        loss = 0.0
        weight = 0.0
        for (_, _, coefficient), pair in zip(group, pairs, strict=True):
            span_loss, span_weight = self._loss(*pair)
            loss += coefficient * span_loss.item()
            weight += coefficient * (span_weight.item() if isinstance(span_weight, Tensor) else float(span_weight))
            if span_loss.requires_grad:
                roots.append(span_loss * coefficient)
        if roots:
            torch.autograd.backward(roots)  # Given the coefficients as gradients, it would import sympy.
        return loss, weight
