"""A `ModelDefinition` is all that the master and the workers need to know about one model of a run.

`ModelUnit` is the model's record. It adds what the checks have measured.
"""

import functools
from collections import defaultdict
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, NamedTuple

from pydantic import JsonValue

from sgc.config.run_config import Draw, ModelPlace, prepared_values
from sgc.config.settings import ModelSettings, Trait, having
from sgc.data.dataset import Array
from sgc.data.preprocessing.scaling import Scalings
from sgc.data.splits import Split
from sgc.errors import InputError
from sgc.fleets.store.shared_inputs import data_key
from sgc.messages import Message, Setting
from sgc.planning.unit_plans import ModelStats
from sgc.runs.run_unit import Definition, RunUnit
from sgc.scheduling.unit import UnitPlan
from sgc_worker.train.checkpoint import Checkpoint
from sgc_worker.train.metrics import Metric, Problem
from sgc_worker.train.progress import Evaluation
from sgc_worker.train.saved_model import State
from sgc_worker.train.seeds import derive_seed
from sgc_worker.train.trainer import Trainer
from sgc_worker.train.validator import Validator
from sgc_worker.wire.protocol import CodeRef, CollateSpec, OptimizerConfig, StoredRows, TrainerSpec

if TYPE_CHECKING:
    from sgc.models.checks.data_parallelism import SplitAnalysis


@dataclass(frozen=True, kw_only=True)
class ModelDefinition(Definition):
    """A definition holds no tensors of the model, so thousands of them take little memory."""

    run_seed: int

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
    digests: dict[str, str] = field(default_factory=dict)
    """Each setting that names the user's code or weights has their digest here."""
    channels_last: bool = False

    data: Split
    loader_batch_size: int | None = None
    problem: Problem = field(default_factory=Problem)
    scalings: Scalings = field(default_factory=Scalings)
    metrics: tuple[Metric, ...] = ("loss",)
    """The task has these metrics."""
    loss_ignores_targets: bool = False
    returned_scores: int = 0
    """A worker returns this many outputs on the validation rows. If it is 0, the master computes any that it needs."""
    skipped_rows: tuple[int, ...] = ()
    """The table's rows at these positions are empty or have no target, and are not in `data`."""
    segment_rows: tuple[int, ...] = ()
    """If `data` is a segment, its rows have these positions in the user's table."""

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

    @property
    def arrays(self) -> Sequence[tuple[str, Array]]:
        return self.data.arrays

    @property
    def user_code(self) -> tuple[Hashable, ...]:
        return tuple((ref.source, ref.name) for ref in self.refs if ref and ref.source)

    @property
    def train_rows(self) -> int:
        return len(self.data.train_rows)

    @property
    def loss_factor(self) -> float:
        return self.problem.loss_factor

    @functools.cached_property
    def signature(self) -> str:
        """Models with the same code and data share a signature, and so need only one dry run between them."""
        return repr((self.refs, [digest for digest, _ in self.data.arrays]))

    @functools.cached_property
    def code_signature(self) -> str:
        """A check of the code alone holds for all models with this signature. Segments differ only in their rows."""
        if self.settings.segment is None:
            return self.signature
        architecture, *others = self.refs
        assert architecture is not None
        arguments = {name: value for name, value in architecture.args.items() if name != "knots" or architecture.source}
        shapes = [(array.shape[1:], array.dtype) for _, array in self.data.arrays]
        return repr((architecture._replace(args=arguments), others, shapes))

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

    def trainer_spec(self, unit_plan: UnitPlan) -> TrainerSpec:
        """Return what a worker needs in order to take whole steps of this model."""
        keys = [data_key(digest) for digest, _ in self.data.arrays]
        return TrainerSpec(
            architecture=self.architecture,
            loss=self.loss,
            augment=self.augment,
            seed=self.run_seed,
            index=self.place.seed_index,
            batch_size=unit_plan.batch_size,
            micro_batch=self.settings.micro_batch,
            channels_last=self.channels_last,
            optimizer_config=self.optimizer_config(unit_plan.steps),
            eval_schedule=unit_plan.eval_schedule,
            problem=self.problem,
            train=StoredRows(*keys[:3]),
            validation=StoredRows(*keys[3:6]),
            collate=self.collate,
            batch_scaling=self.batch_scaling,
            metric=self.metric,
            given_targets=next(iter(keys[6:]), None),
            returns_scores=bool(self.returned_scores),
        )

    def trainer(self, unit_plan: UnitPlan, checkpoint: Checkpoint | None = None) -> Trainer:
        """Build the same trainer that a worker would, in this process."""
        return Trainer(self.trainer_spec(unit_plan), self.sources.__getitem__, self._open_array, checkpoint)

    def validator(self, unit_plan: UnitPlan, state: State) -> Validator:
        return Validator(self.trainer_spec(unit_plan), self.sources.__getitem__, self._open_array, state)

    def _open_array(self, key: str) -> Array:
        return next(array for digest, array in self.data.arrays if data_key(digest) == key)


class StepTime(NamedTuple):
    """A step of the model was timed on this machine."""

    sample_seconds: float
    channels_last: bool = False
    """This memory format was the faster one."""


@dataclass(eq=False, kw_only=True)
class ModelUnit(RunUnit):
    definition: ModelDefinition
    stats: ModelStats = field(default_factory=lambda: ModelStats(0, 0))
    analysis: "SplitAnalysis | None" = None
    """This says how a batch may be split. It is None under `solo`."""
    step_time: StepTime | None = None
    """This is None if no decision needed the model to be timed."""
    channels_last: bool | None = None
    """Whole steps use this memory format. It is None until the run has chosen one."""
    saved_evaluation: Evaluation | None = None
    """The weights in the run's folder got this score."""

    @property
    def local_sample_seconds(self) -> float:
        return (self.step_time or self.plan).sample_seconds

    @property
    def split_analysis(self) -> "SplitAnalysis":
        assert self.analysis is not None
        return self.analysis

    def trainer(self, checkpoint: Checkpoint | None = None) -> Trainer:
        return self.definition.trainer(self.plan, checkpoint)


def by_trial(units: Iterable[ModelUnit]) -> list[list[ModelUnit]]:
    """Return the models of each trial. Checks that do not depend on the rows need only the first of each."""
    trials = defaultdict[tuple[int, int], list[ModelUnit]](list)
    for unit in units:
        trials[unit.definition.place.trial, unit.definition.place.wave].append(unit)
    return list(trials.values())


@dataclass(frozen=True, kw_only=True)
class Template:
    """A template lets the driver define a new model without reading the user's files.

    A run has one for each fold, and for each choice of the settings that name data or code.
    """

    search: int
    values: dict[str, JsonValue]
    """These are the searched settings that name data or code."""
    definition: ModelDefinition
    preparation: int = 0
    """This is the position of its preprocessor in the run's file of them."""

    def define(self, index: int, place: ModelPlace, settings: ModelSettings) -> ModelDefinition:
        old = self.definition
        resolved = {name: getattr(old.settings, name) for name in having(Trait.PREPARED)}
        from_the_data = {key: value for key, value in old.architecture.args.items() if key not in old.settings.args}
        return replace(
            old,
            index=index,
            place=place,
            settings=settings.model_copy(update=resolved),
            architecture=old.architecture._replace(args=from_the_data | settings.args),
            loss=old.loss._replace(args=settings.loss_args),
        )


def template_for(templates: Sequence[Template], draw: Draw, place: ModelPlace) -> Template:
    wanted = (draw.search, prepared_values(draw.values), place.fold, place.is_refit)
    for template in templates:
        own_place = template.definition.place
        if (template.search, template.values, own_place.fold, own_place.is_refit) == wanted:
            return template
    raise InputError(f"the data or the code of {wanted[1] or 'its settings'} could not be prepared")
