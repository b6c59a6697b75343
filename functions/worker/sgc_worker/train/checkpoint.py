"""A checkpoint is a model between two steps. The store and a run's folder hold it in the same form.

That form is a frame. Its header has the format, the progress and the extra state, and its one blob is a safetensors
file. The tensors' names begin with `model/`, `optimizer/`, `best/` or, for extra state, `carried/`. Frozen parameters
that are as the user gave them are left out.
A model of a fold may also have `scores/STEP`: the outputs on its validation rows, from the weights of that step.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Self

import safetensors.torch
from torch import Tensor

from sgc_worker.train.progress import Progress
from sgc_worker.wire import frames
from sgc_worker.wire.tensors import copy_of

FORMAT = 1


@dataclass(frozen=True)
class Checkpoint:
    progress: Progress
    tensors: dict[str, Tensor]
    carried: dict[str, Any] = field(default_factory=dict)

    def part(self, name: str) -> dict[str, Tensor]:
        prefix = f"{name}/"
        return {key.removeprefix(prefix): tensor for key, tensor in self.tensors.items() if key.startswith(prefix)}

    def pack(self) -> bytes:
        header = {"format": FORMAT, "progress": self.progress.to_json(), "carried": self.carried}
        return frames.pack(header, [safetensors.torch.save(self.tensors)])

    @classmethod
    def unpack(cls, data: frames.Bytes) -> Self:
        header, (blob,) = frames.unpack(data)
        return cls(Progress.from_json(header["progress"]), safetensors.torch.load(bytes(blob)), header["carried"])


def joined(**parts: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """Copy the tensors of all parts into one dict, so that later steps leave them alone."""
    return {f"{part}/{name}": copy_of(tensor) for part, tensors in parts.items() for name, tensor in tensors.items()}
