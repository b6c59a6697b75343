"""A `ModelDefinition` is all that the master and the workers need to know about one model of a run."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

from sgc.config.run_config import ModelPlace
from sgc.config.settings import ModelSettings
from sgc.data.dataset import Array
from sgc.data.preprocessing.scaling import Scalings
from sgc.data.splits import Split
from sgc.fleets.store.run_store import data_key
from sgc.messages import Message, Setting
from sgc.scheduling.config import ModelPlan
from sgc_worker.train.checkpoint import Checkpoint
from sgc_worker.train.metrics import Metric, Problem
from sgc_worker.train.saved_model import State
from sgc_worker.train.seeds import derive_seed
from sgc_worker.train.trainer import Trainer
from sgc_worker.train.validator import Validator
from sgc_worker.wire.protocol import CodeRef, CollateSpec, OptimizerConfig, StoredRows, TrainerSpec


@dataclass(frozen=True, kw_only=True)
class ModelDefinition:
    """A definition holds no tensors of the model, so thousands of them take little memory."""

    index: int
    place: ModelPlace
    run_seed: int
    settings: ModelSettings
    """Every default is resolved and every path is absolute, so a run can be resumed from anywhere."""

    architecture: CodeRef
    loss: CodeRef
    augment: CodeRef | None = None
    optimizer: CodeRef | None = None
    """This is None for a built-in optimizer."""
    schedule: CodeRef | None = None
    """This is None for a built-in learning-rate schedule."""
    collate: CollateSpec | None = None
    metric: CodeRef | None = None
    """This is the user's own metric."""
    batch_scaling: str | None = None
    """If workers standardise each batch, this is the key of the scaling."""
    sources: dict[str, bytes]
    """The references above name these files by their keys in the store."""
    digests: dict[str, str] = field(default_factory=dict)
    """Each setting that names the user's code or weights has their digest here."""
    channels_last: bool = False

    data: Split
    loader_batch_size: int | None = None
    problem: Problem = field(default_factory=Problem)
    scalings: Scalings = field(default_factory=Scalings)
    classes: list[str] | None = None
    baseline: dict[str, float] = field(default_factory=dict)
    """A constant prediction gets these validation metrics."""
    metrics: tuple[Metric, ...] = ("loss",)
    """The task has these metrics."""
    loss_ignores_targets: bool = False
    skipped_rows: tuple[int, ...] = ()
    """The table's rows at these positions are empty or have no target, and are not in `data`."""
    failure: str | None = None
    """The model's trial has failed its dry run for this reason, and never trains. See `standing_in_for`."""

    @property
    def seed(self) -> int:
        return derive_seed(self.run_seed, self.place.seed_index)

    @property
    def refs(self) -> tuple[CodeRef | None, ...]:
        refs = [self.architecture, self.loss, self.augment, self.optimizer, self.schedule]
        if self.collate:
            refs.append(self.collate.function)
        if self.metric:
            refs.append(self.metric)
        return tuple(refs)

    @functools.cached_property
    def signature(self) -> str:
        """Models with the same code and data share a signature, and so need only one dry run between them."""
        return repr((self.refs, [digest for digest, _ in self.data.arrays]))

    def standing_in_for(
        self, index: int, place: ModelPlace, settings: ModelSettings, failure: str
    ) -> "ModelDefinition":
        """Return the definition of a model whose trial has failed its dry run.

        It borrows this working model's code and data, so that whatever handles all models can handle it too.
        """
        unresolved = {name: getattr(self.settings, name) for name in ("model", "loss") if not getattr(settings, name)}
        return replace(self, index=index, place=place, settings=settings.model_copy(update=unresolved), failure=failure)

    def named(self, setting: str) -> Message:
        """Return a setting with this model's value of it, for a message."""
        return Setting(setting) + f" {getattr(self.settings, setting)}"

    def optimizer_config(self, total_steps: int) -> OptimizerConfig:
        plain = self.settings.model_dump(include=set(OptimizerConfig._fields))
        if self.failure:  # Its settings may name code that it has not borrowed.
            plain |= {"optimizer": "sgd", "schedule": "constant"}
        return OptimizerConfig(
            **plain, total_steps=total_steps, custom_optimizer=self.optimizer, custom_schedule=self.schedule
        )

    def trainer_spec(self, model_plan: ModelPlan) -> TrainerSpec:
        """Return what a worker needs in order to take whole steps of this model."""
        keys = [data_key(digest) for digest, _ in self.data.arrays]
        return TrainerSpec(
            architecture=self.architecture,
            loss=self.loss,
            augment=self.augment,
            seed=self.run_seed,
            index=self.place.seed_index,
            batch_size=model_plan.batch_size,
            micro_batch=self.settings.micro_batch,
            channels_last=self.channels_last,
            optimizer_config=self.optimizer_config(model_plan.steps),
            eval_schedule=model_plan.eval_schedule,
            problem=self.problem,
            train=StoredRows(*keys[:3]),
            validation=StoredRows(*keys[3:6]),
            collate=self.collate,
            batch_scaling=self.batch_scaling,
            metric=self.metric,
            given_targets=next(iter(keys[6:]), None),
        )

    def trainer(self, model_plan: ModelPlan, checkpoint: Checkpoint | None = None) -> Trainer:
        """Build the same trainer that a worker would, in this process."""
        return Trainer(self.trainer_spec(model_plan), self.sources.__getitem__, self._open_array, checkpoint)

    def validator(self, model_plan: ModelPlan, state: State) -> Validator:
        return Validator(self.trainer_spec(model_plan), self.sources.__getitem__, self._open_array, state)

    def _open_array(self, key: str) -> Array:
        return next(array for digest, array in self.data.arrays if data_key(digest) == key)


def first_of_each_trial(definitions: Sequence[ModelDefinition]) -> list[ModelDefinition]:
    """Return, for each model, the first one of its trial. Checks that do not depend on the rows need only that one."""
    first: dict[tuple[int, int], ModelDefinition] = {}
    return [first.setdefault((each.place.trial, each.place.wave), each) for each in definitions]
