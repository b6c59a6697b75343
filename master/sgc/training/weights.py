"""A trained model's weights file, and its result on the held-out data."""

import math
import statistics
from typing import Any

from torch import Tensor

from sgc.errors import InputError
from sgc.models.blame import blaming
from sgc.models.entrants import Entrant
from sgc.models.folding import folded, folds
from sgc.results import TrainedModel
from sgc.runs.folder import RunFolder
from sgc.training.audience import Audience
from sgc.training.checkpoints import write_tensors
from sgc_worker.progress import Progress, Score
from sgc_worker.states import State, weights_of
from sgc_worker.stores import replacing


def save_weights(
    entrant: Entrant,
    state: State | None,
    progress: Progress,
    swept: dict[str, Any],
    folder: RunFolder,
    audience: Audience,
) -> TrainedModel:
    recipe, scoring = entrant.recipe, entrant.course.scoring
    weights, last = _last(entrant, state, progress, audience)
    best = last if last and last.beats(progress.best, scoring.metric) else progress.best
    kept = best if scoring.patience else last
    if state and kept is not last:
        weights |= state.part("best")
    files, preparation = {(path := folder.weights_of(entrant.index)): weights}, recipe.supply.preparation
    if folds(recipe.architecture, preparation):
        # Predictions use the weights as trained: folded in float32, a feature such as 10⁹ ± 1 would be lost.
        files = {folder.weights_of(entrant.index, scaled=True): weights, path: folded(weights, preparation)}
    for file, tensors in files.items():
        with replacing(file) as partial:
            write_tensors(partial, tensors)
    target = preparation.target
    train_loss = progress.last_loss and progress.last_loss * statistics.fmean(
        each**2 for each in target.task.scales or [1]
    )
    loss = kept.metrics.get("loss") if kept else None
    stopped = progress.stopped if math.isfinite(loss or 0) else "diverged"
    metrics = _finite(kept) if kept and math.isfinite(loss or 0) else {}
    unscored = not entrant.course.held_out_rows and stopped not in ("diverged", "error")
    curve = {score.step: score for score in (*progress.curve, progress.best, last) if score}
    return TrainedModel(
        name=recipe.settings.name or "",
        steps=progress.steps,
        loss=train_loss if unscored else metrics.get("loss"),
        train_loss=train_loss,
        accuracy=metrics.get("accuracy"),
        diverged=stopped == "diverged",
        weights=str(path),
        classes=target.labels if target.listed else None,
        baseline=recipe.supply.baseline,
        metrics=metrics,
        best_step=best.step if best else None,
        stopped=stopped,
        error=entrant.problem(progress),
        data=recipe.settings.data,
        loss_name=recipe.settings.loss or "",
        held_out_rows=entrant.course.held_out_rows,
        swept=swept,
        curve=[{"step": step, **_finite(curve[step])} for step in sorted(curve)],
    )


def _last(
    entrant: Entrant, state: State | None, progress: Progress, audience: Audience
) -> tuple[dict[str, Tensor], Score | None]:
    """The weights as the model ended, and their score. The master scores only what no worker has."""
    learner = entrant.learner(state)
    weights = weights_of(learner.model)
    if progress.stopped in ("diverged", "error") or not entrant.course.held_out_rows:
        return weights, None
    if progress.score and progress.score.step == progress.steps:
        return weights, progress.score
    try:
        with blaming(f"Model {entrant.index} is saved, but on the held-out data it"):
            return weights, Score(progress.steps, learner.held_out_metrics())
    except InputError as error:
        audience.say(str(error))
        return weights, None


def _finite(score: Score) -> dict[str, float]:
    return {name: value for name, value in score.metrics.items() if math.isfinite(value)}
