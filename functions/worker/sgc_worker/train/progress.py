"""`Progress` records a model's steps, losses and evaluations, and why it stopped. It needs no torch."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple, Self

from sgc_worker.train.metrics import Direction, direction_of
from sgc_worker.usercode.user_errors import Failure

Stop = Literal["patience", "halving", "diverged", "error"]
Rank = tuple[float, float]
"""A rank is the metric, and then the loss to break ties. Less is better."""

WORST_RANK = (math.inf, math.inf)
_DIVERGED_AT = 1e4
"""A model has diverged once its loss is this many times its first batch's."""
_CURVE_SPACING = 32
"""A curve's points are at least this share of their step apart, so a long run keeps a few hundred."""


class Evaluation(NamedTuple):
    """An evaluation holds the validation metrics after `step` steps."""

    step: int
    metrics: dict[str, float]
    outputs: tuple[float, ...] = ()
    """These are a few of the model's outputs, against which the master checks the saved model."""

    @classmethod
    def from_json(cls, fields: Sequence[Any]) -> "Evaluation":
        evaluation = cls(*fields)
        return evaluation._replace(outputs=tuple(evaluation.outputs))

    def without_outputs(self) -> "Evaluation":
        return self._replace(outputs=())

    def rank(self, schedule: "EvalSchedule") -> Rank:
        loss = self.metrics.get("loss", math.nan)
        value = self.metrics.get(schedule.metric, math.nan)
        if not (math.isfinite(loss) and math.isfinite(value)):
            return WORST_RANK
        direction = schedule.direction or direction_of(schedule.metric)
        if direction == "maximize":
            value = -value
        return value, loss

    def beats(self, other: "Evaluation | None", schedule: "EvalSchedule") -> bool:
        return other is None or self.rank(schedule)[0] < other.rank(schedule)[0]


class EvalSchedule(NamedTuple):
    """This says after which steps workers evaluate a model. Only steps decide, so faults change nothing."""

    every: int | None = None
    last: int | None = None
    rungs: tuple[int, ...] = ()
    patience: int | None = None
    metric: str = "loss"
    direction: Direction | None = None
    """Only the user's own metric needs this."""

    @property
    def keeps_lucky_steps(self) -> bool:
        """Tell whether early stopping watches a metric that jumps from step to step, as a count of rows does.

        The best of many such values is too good for the rows that gave it.
        """
        return bool(self.patience) and self.metric not in ("loss", "rmse", "mae", "r2")

    def is_regular(self, step: int) -> bool:
        return bool(self.every and step and not step % self.every)

    def is_due(self, step: int) -> bool:
        return self.is_regular(step) or step == self.last or step in self.rungs


@dataclass(kw_only=True)
class Progress:
    steps: int = 0
    first_loss: float | None = None
    last_loss: float | None = None
    stopped: Stop | None = None
    error: Failure | None = None
    scored: int = 0
    """This is the last step at which an evaluation was tried."""
    score: Evaluation | None = None
    best: Evaluation | None = None
    """This is the best regular evaluation. A final one does not count, so where a run once ended changes nothing."""
    stale: int = 0
    """This counts the regular evaluations since the best."""
    ranks: tuple[Rank, ...] = ()
    """The model has one rank for each rung that it has reached."""
    curve: tuple[Evaluation, ...] = field(default=(), repr=False)

    def to_json(self) -> dict[str, Any]:
        """Checkpoints hold this form, so its keys never change."""
        return {
            "steps": self.steps,
            "first_loss": self.first_loss,
            "last_loss": self.last_loss,
            "stopped": self.stopped,
            "error": self.error,
            "scored": self.scored,
            "score": self.score,
            "best": self.best,
            "stale": self.stale,
            "ranks": self.ranks,
            "curve": self.curve,
        }

    @classmethod
    def from_json(cls, fields: dict[str, Any]) -> Self:
        return cls(
            steps=fields["steps"],
            first_loss=fields["first_loss"],
            last_loss=fields["last_loss"],
            stopped=fields["stopped"],
            error=fields["error"] and Failure(*fields["error"]),
            scored=fields["scored"],
            score=fields["score"] and Evaluation.from_json(fields["score"]),
            best=fields["best"] and Evaluation.from_json(fields["best"]),
            stale=fields["stale"],
            ranks=tuple(map(tuple, fields["ranks"])),
            curve=tuple(map(Evaluation.from_json, fields["curve"])),
        )

    def diverges(self, loss: float, weight: float, *, finite: bool) -> bool:
        """`loss` is a batch's sum, and `weight` makes it a mean. `finite` tells whether the gradient is finite."""
        if not (finite and math.isfinite(loss)):
            return True
        return self.first_loss is not None and loss > _DIVERGED_AT * max(abs(self.first_loss), 1) * weight

    def count(self, loss: float, weight: float) -> None:
        self.steps += 1
        if weight > 0:
            self.last_loss = loss / weight
            if self.first_loss is None:
                self.first_loss = self.last_loss

    @property
    def error_text(self) -> str | None:
        if self.error is None:
            return None
        return f"at step {self.steps}: {self.error}"

    def fail(self, failure: Failure) -> None:
        self.stopped = "error"
        self.error = failure

    def needs_evaluation(self, eval_schedule: EvalSchedule) -> bool:
        return not self.stopped and self.scored < self.steps and eval_schedule.is_due(self.steps)

    def record_evaluation(self, score: Evaluation, eval_schedule: EvalSchedule) -> None:
        """Record the score of the current weights, and stop early if the patience has run out."""
        step = self.steps
        self.scored = step
        self.score = score
        if not self.curve or (step - self.curve[-1].step) * _CURVE_SPACING >= step:
            self.curve += (score.without_outputs(),)
        if eval_schedule.is_regular(step):
            self.stale += 1
            if score.beats(self.best, eval_schedule):
                self.best = score
                self.stale = 0
            if eval_schedule.patience and self.stale >= eval_schedule.patience:
                self.stopped = "patience"
                return
        self.ranks += (self.kept(score, eval_schedule).rank(eval_schedule),) * eval_schedule.rungs.count(step)

    def kept(self, last: Evaluation, eval_schedule: EvalSchedule) -> Evaluation:
        """Return the evaluation whose weights would be saved, if the model ended with this one."""
        if eval_schedule.patience and self.best and not last.beats(self.best, eval_schedule):
            return self.best
        return last

    def ranks_at_rungs(self, eval_schedule: EvalSchedule) -> tuple[Rank, ...]:
        """A model that has stopped early counts with its best score at the rungs that it never reached."""
        if self.stopped != "patience" or self.best is None:
            return self.ranks
        return self.ranks + (self.best.rank(eval_schedule),) * (len(eval_schedule.rungs) - len(self.ranks))

    def keeps_as_best(self, eval_schedule: EvalSchedule) -> bool:
        """Tell whether the current weights must be kept as the best."""
        return bool(eval_schedule.patience and self.best and self.best.step == self.steps)
