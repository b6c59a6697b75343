"""A model as the master holds it, and what it tells workers in order to get its gradients."""

from collections.abc import Callable
from dataclasses import asdict

import torch
from torch import Tensor, nn

from sgc.fleets.exchange import data_key
from sgc.models.kits import Kit
from sgc.models.splitting import Findings
from sgc.training.sums import Decoded
from sgc_worker import building, frames
from sgc_worker.batches import Rows
from sgc_worker.protocol import ModelSpec
from sgc_worker.seeds import derive_seed
from sgc_worker.tensors import to_blob


class Original:
    def __init__(self, kit: Kit, seed: int, findings: Findings, model: nn.Module, given: set[str]) -> None:
        """`seed` is the model's own. A worker's build has the parameters that are `given` already."""
        self.kit, self.seed, self.findings, self.model, self.given = kit, seed, findings, model, given
        self.tensors = building.named_tensors(model)
        self.trainable = {name: tensor for name, tensor in model.named_parameters() if tensor.requires_grad}
        self.moving = [*self.trainable, *findings.memory.merged]

    def step_seed(self, step: int) -> int:
        return derive_seed(self.seed, step)

    def model_frame(self, put_constants: Callable[[bytes], str]) -> bytes:
        kit, memory, elsewhere = self.kit, self.findings.memory, {*self.moving, *self.given}
        constants = [name for name in self.tensors if name not in elsewhere]
        inputs, targets = map(data_key, kit.data.train.digests)
        blobs = [to_blob(self.tensors[name]) for name in constants]
        spec = ModelSpec(
            architecture=kit.architecture,
            loss=kit.loss,
            augment=kit.augment,
            seed=self.seed,
            inputs=inputs,
            targets=targets,
            passes=self.findings.passes,
            pairs=self.findings.pairs,
            micro_batch=kit.settings.micro_batch,
            trainable=list(self.trainable),
            statistics=memory.statistics,
            counters=list(memory.counters),
            constants=constants,
            constants_key=put_constants(frames.pack({}, blobs)) if blobs else None,
            harmless=memory.harmless,
        )
        return frames.pack(asdict(spec))

    def frame_for(self, step: int, rows: Rows) -> bytes:
        blobs = [rows.data, *(to_blob(self.tensors[name]) for name in self.moving)]
        return frames.pack({"seed": self.step_seed(step)}, blobs)

    @torch.no_grad()
    def take(self, decoded: Decoded, samples: int) -> None:
        """Adds the mean gradient to `.grad`, and moves the buffers. A batch that has no weight does neither."""
        if decoded.weight <= 0:
            return
        for parameter, total in zip(self.trainable.values(), decoded.tensors, strict=False):
            if total is not None:
                gradient = total.div_(decoded.weight).view(parameter.shape)
                parameter.grad = gradient if parameter.grad is None else parameter.grad.add_(gradient)
        for name, moved in self.statistics_after(decoded, samples).items():
            self.tensors[name].copy_(moved)
        for name, increase in self.findings.memory.counters.items():
            self.tensors[name].add_(increase)

    def statistics_after(self, decoded: Decoded, samples: int) -> dict[str, Tensor]:
        """Each moves by the chunks' mean change."""
        changes = zip(self.findings.memory.statistics, decoded.tensors[len(self.trainable) :], strict=True)
        return {
            name: self.tensors[name].add(change.view(self.tensors[name].shape), alpha=1 / samples)
            for name, change in changes
            if change is not None
        }
