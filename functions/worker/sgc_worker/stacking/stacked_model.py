"""`StackedModel` runs one module's code on the tensors of many models at once."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal, NamedTuple

import torch
from torch import Tensor

from sgc_worker.stacking.layers import AdaptedLayers
from sgc_worker.train.batch_loader import Inputs, call, each_input
from sgc_worker.train.losses import for_stacks, scores_of
from sgc_worker.train.seeds import derive_seed
from sgc_worker.usercode import building, output
from sgc_worker.usercode.importer import ReadSource
from sgc_worker.wire.protocol import TrainerSpec

Batch = tuple[Inputs, Tensor]

# An operation with no rule for `vmap` runs once for each model. The user has no use for a warning about that.
torch._C._functorch._set_vmap_fallback_warning_enabled(False)  # type: ignore[attr-defined]


class StackedOutput(NamedTuple):
    """The first axis of each tensor is the stack's."""

    totals: Tensor
    weights: Tensor
    scores: Tensor | None = None


def stacked_batch(batches: Sequence[Batch]) -> Batch:
    inputs, targets = zip(*batches, strict=True)
    return each_input(lambda *each: torch.stack(each), *inputs), torch.stack(targets)


class StackedModel:
    """It builds a module of its own, and puts other tensors into that module for each pass."""

    def __init__(self, spec: TrainerSpec, read: ReadSource) -> None:
        with output.muted():
            self.module = building.build_model(spec.architecture, derive_seed(spec.seed, spec.index), read)
            self.loss = for_stacks(building.build_loss(spec.loss, read, self.module))
        self.layers = AdaptedLayers(self.module)
        names = {id(tensor): name for name, tensor in building.named_tensors(self.module).items()}
        self._places: list[tuple[dict[str, Any], str, str]] = []
        """Each entry is a module's table of tensors, a key in it, and the tensor's name. Tied tensors share a name."""
        for module in self.module.modules():
            for table in (module._parameters, module._buffers):
                self._places += [(table, key, names[id(each)]) for key, each in table.items() if id(each) in names]

    def use(self, tensors: Mapping[str, Tensor]) -> None:
        """Put these in the place of the module's parameters and buffers."""
        for table, key, name in self._places:
            table[key] = tensors[name]

    def forward(
        self,
        tensors: Mapping[str, Tensor],
        batch: Batch,
        *,
        randomness: Literal["error", "different"] = "error",
        with_scores: bool = False,
    ) -> StackedOutput:
        """Compute each model's loss on its own batch. Buffers change in place, as they do in a single model."""

        def one_model(inputs: Inputs, targets: Tensor, *values: Tensor) -> tuple[Tensor, ...]:
            own = dict(zip(tensors, values, strict=True))
            self.use(own)
            result = call(self.module, inputs)
            total, weight = self.loss(result, targets)
            if any(table[key] is not own[name] for table, key, name in self._places):
                raise RuntimeError("the model replaces one of its buffers")
            found = (total.reshape(()), torch.as_tensor(weight).reshape(()))
            scores = scores_of(result) if with_scores else None
            return found if scores is None else (*found, scores)

        return StackedOutput(*torch.vmap(one_model, randomness=randomness)(*batch, *tensors.values()))
