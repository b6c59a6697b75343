"""`RunUnit` is the record of one unit of a real run. It holds the unit's definition, its plan and its progress.

A kind of work may extend both classes with what only it needs.
"""

import functools
import math
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self

from numpy.typing import NDArray

from sgc.config.run_config import ModelEntry, ModelPlace
from sgc.config.settings import ModelSettings
from sgc.errors import InputError
from sgc.machine import memory_bytes
from sgc.messages import Message, Text, in_bytes
from sgc.results import TrainedModel
from sgc.runs.scores import finite
from sgc.scheduling.unit import Unit
from sgc_worker.train.progress import EvalSchedule, Evaluation, Progress


class Evaluations(NamedTuple):
    last: Evaluation | None
    best: Evaluation | None
    saved: Evaluation | None
    """The saved weights are the best ones under early stopping, and otherwise the last ones."""

    @classmethod
    def of(cls, progress: Progress, last: Evaluation | None, schedule: EvalSchedule) -> Self:
        best = progress.best
        if last and last.beats(best, schedule):
            best = last
        return cls(last, best, best if schedule.patience else last)


class MemoryNeed(NamedTuple):
    """A worker needs this much for one unit."""

    subject: Message
    least_bytes: int
    usual_bytes: int
    remedy: Text

    def require(self, available_bytes: int, place: str, other_remedy: str = "") -> None:
        if self.least_bytes > available_bytes:
            raise InputError(
                self.subject + f" needs at least {in_bytes(self.least_bytes)} of memory, "
                f"and {place} has {in_bytes(available_bytes)}",
                remedy=self.remedy + other_remedy,
            )

    def require_on_worker(self, memory_mb: int | None) -> None:
        """`memory_mb` is None if the workers run on this machine."""
        if memory_mb:
            self.require(memory_mb * 2**20, "a worker", ", or raise the stack's MemorySize")
        else:
            self.require(memory_bytes(), "this machine")


@dataclass(frozen=True, kw_only=True)
class Definition:
    """A definition says what a unit computes, and from which inputs. It does not change as the unit runs."""

    index: int
    place: ModelPlace
    settings: ModelSettings
    """Every default is resolved and every path is absolute, so a run can be resumed from anywhere."""
    sources: dict[str, bytes] = field(default_factory=dict)
    """These files hold the user's code and initial weights, by their keys in the store."""
    classes: list[str] | None = None
    baseline: dict[str, float] = field(default_factory=dict)
    """A constant prediction gets these validation metrics."""
    failure: str | None = None
    """The unit's trial has failed its dry run for this reason, and never runs."""

    @property
    def entry(self) -> ModelEntry:
        return ModelEntry(self.index, self.place, self.settings)

    @property
    def arrays(self) -> Sequence[tuple[str, NDArray[Any]]]:
        """Return the arrays that the unit reads, each with its digest."""
        return ()

    @property
    def user_code(self) -> tuple[Hashable, ...]:
        """Return the names of the user's code. One worker tries each distinct piece before the run starts."""
        return tuple(self.sources)

    @functools.cached_property
    def signature(self) -> str:
        return repr(self.user_code)

    @property
    def train_rows(self) -> int:
        return 0

    @property
    def loss_factor(self) -> float:
        """Return the factor that converts a training loss to the target's own units."""
        return 1.0


@dataclass(eq=False, kw_only=True)
class RunUnit(Unit):
    definition: Definition
    swept: dict[str, Any] = field(default_factory=dict)
    """These are the unit's values of the settings on which the run's trials differ."""
    memory_need: MemoryNeed | None = None

    @classmethod
    def of(cls, unit: Unit) -> Self:
        """Return the whole record of a unit that the scheduler has named."""
        assert isinstance(unit, cls)
        return unit

    @property
    def name(self) -> str:
        return (self.definition.settings.name or "") + fold_suffix(self.definition.place.fold)

    @property
    def signature(self) -> str:
        return self.definition.signature

    @property
    def footprint(self) -> Hashable:
        return self.signature, self.definition.settings.optimizer

    @property
    def local_sample_seconds(self) -> float:
        """Return the time that one sample takes on this machine."""
        return self.plan.sample_seconds

    def so_far(self) -> TrainedModel:
        """Describe the unit by its latest evaluation. It has no weights and no curve yet."""
        progress = self.progress
        last = None if progress.stopped in ("diverged", "error") else progress.score
        return self.describe(Evaluations.of(progress, last, self.plan.eval_schedule), "", [])

    def describe(self, evaluations: Evaluations, weights: str, curve: list[dict[str, float]]) -> TrainedModel:
        definition = self.definition
        progress = self.progress
        _, best, saved = evaluations
        stopped = progress.stopped
        metrics = {}
        if saved and math.isfinite(saved.metrics.get("loss", 0)):
            metrics = finite(saved.metrics)
        elif saved:
            stopped = "diverged"

        train_loss = progress.last_loss and progress.last_loss * definition.loss_factor
        loss = metrics.get("loss")
        if not (self.plan.validation_rows or saved) and stopped not in ("diverged", "error"):
            loss = train_loss

        return TrainedModel(
            name=self.name,
            trial=definition.place.trial,
            fold=definition.place.fold,
            is_refit=definition.place.is_refit,
            steps=progress.steps,
            loss=loss,
            train_loss=train_loss,
            accuracy=metrics.get("accuracy"),
            diverged=stopped == "diverged",
            weights=weights,
            classes=definition.classes,
            baseline=definition.baseline,
            metrics=metrics,
            best_step=best.step if best else None,
            stopped=stopped,
            error=progress.error_text,
            data=definition.settings.data,
            loss_name=definition.settings.loss or "",
            held_out_rows=self.plan.validation_rows,
            swept=self.swept,
            curve=curve,
        )


def evaluations_of(progress: Progress, last: Evaluation | None) -> list[Evaluation]:
    """Return the evaluations that a checkpoint keeps, and `last`, in order."""
    by_step = {evaluation.step: evaluation for evaluation in (*progress.curve, progress.best, last) if evaluation}
    return [by_step[step] for step in sorted(by_step)]


def curve_of(progress: Progress, last: Evaluation | None) -> list[dict[str, float]]:
    return [{"step": step, **finite(metrics)} for step, metrics, _ in evaluations_of(progress, last)]


def fold_suffix(fold: int | None) -> str:
    """A model's name is its trial's with this added."""
    return "" if fold is None else f" fold={fold}"


def steps_left(units: Iterable[Unit]) -> int:
    return sum(unit.steps_left for unit in units)
