"""The master's copy of one model, with its optimizer. Workers hold replicas of it."""

from dataclasses import asdict, replace

import torch
from torch import Tensor

from sgc.models import splitting, trial
from sgc.models.recipes import Recipe
from sgc.training.sums import Decoded
from sgc_worker import building, frames
from sgc_worker.batches import Batches
from sgc_worker.losses import Loss
from sgc_worker.optimizer import Optimizer
from sgc_worker.progress import Progress, Scoring
from sgc_worker.protocol import ModelSpec
from sgc_worker.states import State, joined, weights_of
from sgc_worker.tensors import to_blob


class MasterCopy:
    def __init__(
        self,
        recipe: Recipe,
        index: int,
        *,
        seed: int,
        batch_size: int,
        total_steps: int,
        findings: splitting.Findings | None = None,
    ) -> None:
        self.recipe, self.index, self.total_steps = recipe, index, total_steps
        self._seed, self._batch_size = building.derive_seed(seed, index), batch_size
        self.findings = findings or splitting.try_out(recipe, self._seed)
        self.model, self.loss = self.build()
        self.batches = Batches(recipe.data.train_rows, batch_size, seed, index)
        self.progress = Progress()
        self._best: dict[str, Tensor] = {}
        self.tensors = building.named_tensors(self.model)
        self.trainable = {name: tensor for name, tensor in self.model.named_parameters() if tensor.requires_grad}
        self._moving = [*self.trainable, *self.findings.statistics, *self.findings.counters]
        self._optimizer = Optimizer(list(self.trainable.values()), recipe.regimen(total_steps))

    def build(self) -> tuple[torch.nn.Module, Loss]:
        """A fresh copy, as a worker would make it."""
        return trial.build(self.recipe, self._seed)

    def step_seed(self, step: int) -> int:
        return building.derive_seed(self._seed, step)

    def model_frame(self, inputs: str, targets: str) -> bytes:
        constants = [name for name in self.tensors if name not in self._moving]
        spec = ModelSpec(
            architecture=self.recipe.architecture,
            loss=self.recipe.loss,
            seed=self._seed,
            inputs=inputs,
            targets=targets,
            passes=self.findings.passes,
            micro_batch=self.recipe.settings.micro_batch,
            trainable=list(self.trainable),
            statistics=self.findings.statistics,
            counters=list(self.findings.counters),
            constants=constants,
        )
        return frames.pack(asdict(spec), [to_blob(self.tensors[name]) for name in constants])

    def step_frame(self, step: int) -> bytes:
        blobs = [self.batches[step].data, *(to_blob(self.tensors[name]) for name in self._moving)]
        return frames.pack({"seed": self.step_seed(step)}, blobs)

    @torch.no_grad()
    def update(self, decoded: Decoded) -> None:
        """The one gate to the optimizer. A batch with no weight, all its labels ignored, changes nothing."""
        if decoded.weight > 0:
            for parameter, total in zip(self.trainable.values(), decoded.tensors, strict=False):
                parameter.grad = None if total is None else total.div_(decoded.weight).view(parameter.shape)
            self._optimizer.step(self.progress.steps)
            for name, change in zip(self.findings.statistics, decoded.tensors[len(self.trainable) :], strict=True):
                if change is not None:
                    self.tensors[name].add_(change.view(self.tensors[name].shape), alpha=1 / self._batch_size)
            for name, increase in self.findings.counters.items():
                self.tensors[name].add_(increase)
        self.progress.count(decoded.loss, decoded.weight)

    def take_score(self, progress: Progress, scoring: Scoring) -> None:
        """A worker has scored the weights as they are now."""
        self.progress = replace(progress)
        if progress.keeps_as_best(scoring):
            self._best = weights_of(self.model)

    def weights(self) -> State:
        return State(replace(self.progress), joined(model=self.tensors))

    def state(self) -> State:
        """A copy that later updates leave alone."""
        tensors = joined(model=self.tensors, optimizer=self._optimizer.state(), best=self._best)
        return State(replace(self.progress), tensors)

    @torch.no_grad()
    def restore(self, state: State) -> None:
        for name, tensor in self.tensors.items():
            tensor.copy_(state.tensors[f"model/{name}"])
        self._optimizer.restore(state.part("optimizer"))
        self.progress, self._best = state.progress, state.part("best")
