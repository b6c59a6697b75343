"""One model on the master, with its optimizer."""

import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass

import torch
from torch import Tensor

from sgc.config.settings import ModelSettings
from sgc.fleets.exchange import Exchange
from sgc.planning.workload import Size
from sgc.training import trial
from sgc.training.batches import Batches
from sgc.training.recipes import Recipe
from sgc.training.sums import Decoded
from sgc_worker import building, frames
from sgc_worker.losses import Loss
from sgc_worker.protocol import ModelSpec, Wire
from sgc_worker.tensors import to_blob

_DIVERGED_AT = 1e4
"""Times the first batch's loss."""


@dataclass(kw_only=True)
class Progress:
    steps: int = 0
    first_loss: float | None = None
    last_loss: float | None = None
    diverged: bool = False


class Learner:
    def __init__(self, recipe: Recipe, index: int, *, seed: int, batch_size: int, total_steps: int) -> None:
        self.recipe, self.index, self.total_steps = recipe, index, total_steps
        self._seed, self._batch_size = building.derive_seed(seed, index), batch_size
        self.findings = trial.try_out(recipe, self._seed)
        self.model, self.loss = self.build()
        self.batches = Batches(recipe.data.train_rows, batch_size, seed, index)
        self.progress = Progress()
        self.tensors = building.named_tensors(self.model)
        self.trainable = {name: tensor for name, tensor in self.model.named_parameters() if tensor.requires_grad}
        self._moving = [*self.trainable, *self.findings.statistics, *self.findings.counters]
        self._optimizer = _optimizer(list(self.trainable.values()), recipe.settings)

    def build(self) -> tuple[torch.nn.Module, Loss]:
        """A fresh copy, as a worker would make it."""
        return trial.build(self.recipe, self._seed)

    @property
    def steps_left(self) -> range:
        return range(0) if self.progress.diverged else range(self.progress.steps, self.total_steps)

    @property
    def result_tensors(self) -> int:
        return len(self.trainable) + len(self.findings.statistics)

    def size(self, wire: Wire) -> Size:
        return Size.of(sum(self.tensors[name].numel() for name in self._moving), wire)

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

    def diverges(self, decoded: Decoded) -> bool:
        if not math.isfinite(decoded.loss) or not all(
            each.sum().isfinite() for each in decoded.tensors if each is not None
        ):
            return True
        first = self.progress.first_loss
        return first is not None and decoded.loss > _DIVERGED_AT * max(abs(first), 1) * decoded.weight

    @torch.no_grad()
    def update(self, decoded: Decoded) -> None:
        """The one gate to the optimizer. A batch with no weight, all its labels ignored, changes nothing."""
        progress, settings = self.progress, self.recipe.settings
        if decoded.weight > 0:
            progress.last_loss = decoded.loss / decoded.weight
            progress.first_loss = progress.last_loss if progress.first_loss is None else progress.first_loss
            for parameter, total in zip(self.trainable.values(), decoded.tensors, strict=False):
                parameter.grad = None if total is None else total.div_(decoded.weight).view(parameter.shape)
            if settings.clip:
                torch.nn.utils.clip_grad_norm_(self.trainable.values(), settings.clip)
            self._optimizer.param_groups[0]["lr"] = settings.lr * _rate(settings, progress.steps, self.total_steps)
            self._optimizer.step()
            self._optimizer.zero_grad()
            for name, change in zip(self.findings.statistics, decoded.tensors[len(self.trainable) :], strict=True):
                if change is not None:
                    self.tensors[name].add_(change.view(self.tensors[name].shape), alpha=1 / self._batch_size)
            for name, increase in self.findings.counters.items():
                self.tensors[name].add_(increase)
        progress.steps += 1

    def state(self) -> dict[str, Tensor]:
        """A copy that later updates leave alone."""
        state = {f"model/{name}": tensor for name, tensor in self.tensors.items()}
        for position, values in self._optimizer.state_dict()["state"].items():
            state |= {f"optimizer/{position}/{key}": value for key, value in values.items() if value is not None}
        return {name: copy_of(tensor) for name, tensor in state.items()}

    @torch.no_grad()
    def restore(self, state: dict[str, Tensor], progress: Progress) -> None:
        for name, tensor in self.tensors.items():
            tensor.copy_(state[f"model/{name}"])
        saved = self._optimizer.state_dict()
        for name, value in state.items():
            if name.startswith("optimizer/"):
                _, position, key = name.split("/")
                saved["state"].setdefault(int(position), {})[key] = value
        self._optimizer.load_state_dict(saved)
        self.progress = progress


def share(learners: Sequence[Learner], exchange: Exchange) -> None:
    """Store all that workers need to build these models."""
    keys = {}
    for learner in learners:
        data = learner.recipe.data.train
        for array, digest in zip((data.inputs, data.targets), data.digests, strict=True):
            if digest not in keys:
                keys[digest] = exchange.put_data(array, digest)
        exchange.put_model(learner.model_frame(*(keys[digest] for digest in data.digests)))
    for source in {source for learner in learners for source in learner.recipe.sources.values()}:
        exchange.put_code(source)
    exchange.put_roster(0, [])


def copy_of(tensor: Tensor) -> Tensor:
    """Contiguous and sharing no memory, as safetensors wants it."""
    return tensor.detach().clone(memory_format=torch.contiguous_format)


def _optimizer(parameters: list[torch.nn.Parameter], settings: ModelSettings) -> torch.optim.Optimizer:
    decay = settings.weight_decay
    if decay is None:
        decay = 0.01 if settings.optimizer == "adamw" else 0.0
    if settings.optimizer == "sgd":
        return torch.optim.SGD(parameters, settings.lr, momentum=settings.momentum or 0.0, weight_decay=decay)
    kind = torch.optim.AdamW if settings.optimizer == "adamw" else torch.optim.Adam
    return kind(
        parameters, settings.lr, (0.9 if settings.momentum is None else settings.momentum, 0.999), weight_decay=decay
    )


def _rate(settings: ModelSettings, step: int, total_steps: int) -> float:
    if step < settings.warmup:
        return (step + 1) / settings.warmup
    done = (step - settings.warmup) / max(1, total_steps - settings.warmup)
    return {"constant": 1.0, "linear": 1 - done, "cosine": (1 + math.cos(math.pi * done)) / 2}[settings.schedule]
