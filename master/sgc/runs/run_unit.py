"""This module turns a model's progress into its entry in a result, during a run or at its end."""

import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self

from sgc.config.run_config import ModelPlace
from sgc.config.settings import ModelSettings
from sgc.results import TrainedModel
from sgc.runs.scores import finite
from sgc.sweeps.ranking import fold_suffix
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


@dataclass(frozen=True, kw_only=True)
class ModelFacts:
    """These facts about a model do not change as it trains."""

    settings: ModelSettings
    place: ModelPlace
    swept: dict[str, Any]
    eval_schedule: EvalSchedule
    validation_rows: int = 0
    classes: list[str] | None = None
    baseline: dict[str, float] = field(default_factory=dict)
    loss_factor: float = 1.0
    """This converts a training loss to the target's own units."""

    @property
    def name(self) -> str:
        return (self.settings.name or "") + fold_suffix(self.place.fold)

    def so_far(self, progress: Progress) -> TrainedModel:
        """Describe a model by its latest evaluation. It has no weights and no curve yet."""
        last = None if progress.stopped in ("diverged", "error") else progress.score
        return self.describe(progress, Evaluations.of(progress, last, self.eval_schedule), "", [])

    def describe(
        self, progress: Progress, evaluations: Evaluations, weights: str, curve: list[dict[str, float]]
    ) -> TrainedModel:
        _, best, saved = evaluations
        stopped = progress.stopped
        metrics = {}
        if saved and math.isfinite(saved.metrics.get("loss", 0)):
            metrics = finite(saved.metrics)
        elif saved:
            stopped = "diverged"

        train_loss = progress.last_loss and progress.last_loss * self.loss_factor
        loss = metrics.get("loss")
        if not (self.validation_rows or saved) and stopped not in ("diverged", "error"):
            loss = train_loss

        return TrainedModel(
            name=self.name,
            trial=self.place.trial,
            fold=self.place.fold,
            is_refit=self.place.is_refit,
            steps=progress.steps,
            loss=loss,
            train_loss=train_loss,
            accuracy=metrics.get("accuracy"),
            diverged=stopped == "diverged",
            weights=weights,
            classes=self.classes,
            baseline=self.baseline,
            metrics=metrics,
            best_step=best.step if best else None,
            stopped=stopped,
            error=progress.error_text,
            data=self.settings.data,
            loss_name=self.settings.loss or "",
            held_out_rows=self.validation_rows,
            swept=self.swept,
            curve=curve,
        )


def evaluations_of(progress: Progress, last: Evaluation | None) -> list[Evaluation]:
    """Return the evaluations that a checkpoint keeps, and `last`, in order."""
    by_step = {evaluation.step: evaluation for evaluation in (*progress.curve, progress.best, last) if evaluation}
    return [by_step[step] for step in sorted(by_step)]


def curve_of(progress: Progress, last: Evaluation | None) -> list[dict[str, float]]:
    return [{"step": step, **finite(metrics)} for step, metrics, _ in evaluations_of(progress, last)]
