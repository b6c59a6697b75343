"""These classes say what a model's predictions mean, and accumulate their metrics. They need no torch.

Predictions are probabilities with the classes on the last axis, a probability for each label, or regression values. F1
and AUC are plain means over the classes or labels, each against the rest. R² is a mean over the outputs.
"""

from collections.abc import Sequence
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Metric = Literal["loss", "accuracy", "f1", "auc", "average-precision", "rmse", "mae", "r2"]
Direction = Literal["maximize", "minimize"]
ProblemType = Literal["classes", "labels", "amounts", "other"]
"""These mean classification, multi-label classification, regression, and what only the user's loss understands.

Run folders store the words.
"""

METRICS: dict[ProblemType, tuple[Metric, ...]] = {
    "classes": ("accuracy", "f1", "auc"),
    "labels": ("accuracy", "f1", "auc"),
    "amounts": ("rmse", "mae", "r2"),
    "other": (),
}
IGNORED = -100
"""PyTorch's losses skip this label."""
LESS_IS_BETTER = ("loss", "rmse", "mae")
RANKING_METRICS = ("auc", "average-precision")
"""These depend on the order of the rows' probabilities."""
_MOST_SCORES = 2**24
"""AUC needs every probability at once, and is left out past this many."""


def direction_of(metric: str) -> Direction:
    """Return the direction of a built-in metric."""
    return "minimize" if metric in LESS_IS_BETTER else "maximize"


class Problem(NamedTuple):
    kind: ProblemType = "other"
    axis: int | None = 1
    """The classes lie on this axis of the output. It is None if one number tells two classes apart."""
    probabilities: bool = False
    """The model ends in a sigmoid or a softmax of its own."""
    ignored: int = IGNORED
    scales: Sequence[float] = ()
    """If the targets were divided by anything, such as their standard deviations, this holds the divisors."""
    squared_error: bool = True
    """The loss of scaled targets is their squared error, so it can be reported in their own units."""
    shifts: Sequence[float] = ()
    """These were subtracted from the targets before they were divided by `scales`."""
    loss_power: float | None = None
    """Any other loss of scaled targets has this. Errors k times as large give `k ** loss_power` times the loss.

    It is 0 if no power does that, as for Huber's loss.
    """
    precision_of: Sequence[int] = ()
    """If the run asks for the average precision, that is the mean over these classes or labels."""

    @property
    def loss_factor(self) -> float:
        """Return what converts a training loss to the targets' own units."""
        power = 2 if self.squared_error else self.loss_power or 0
        return float(np.mean(np.asarray(self.scales or [1.0]) ** power))

    def truth(self, targets: Array, predictions: Array) -> Array:
        """Return the targets in the form that `MetricAccumulator` takes. A class below zero does not count."""
        if self.kind != "classes":
            return targets.reshape(predictions.shape)
        if self.axis is None:
            return (targets.reshape(-1) > 0.5).astype(np.int64)
        if (targets.ndim, targets.size) == (predictions.ndim, predictions.size):
            return np.asarray(targets.argmax(self.axis))
        return np.where(targets == self.ignored, -1, targets.astype(np.int64)).reshape(predictions.shape[:-1])


class MetricAccumulator:
    def __init__(
        self, kind: ProblemType, scales: Sequence[float] = (), precision_of: Sequence[int] = (), *, ranks: bool = True
    ) -> None:
        """Without `ranks`, it leaves out the metrics that must sort the rows."""
        self._kind = kind
        self._precision_of = precision_of
        self._ranks = ranks
        self._scales = np.asarray(scales or [1.0])
        self._sums: Any = 0
        self._count = 0
        self._scores_seen = 0
        self._origin: Array | None = None
        self._scored: list[tuple[Array, Array]] = []

    def add(self, predictions: Array, truth: Array) -> None:
        if not len(truth):
            return
        if self._kind == "classes":
            self.add_guesses(predictions.argmax(-1), truth, predictions.shape[-1])
            if predictions.ndim == 2 and self._ranks:
                self._keep(predictions[truth >= 0], truth[truth >= 0, None] == np.arange(predictions.shape[1]))
        elif self._kind == "labels":
            width = predictions.shape[1] if predictions.ndim == 2 else 1
            guessed, true = (each.reshape(-1, width) > 0.5 for each in (predictions, truth))
            self._add(len(true), *(each.sum(0) for each in (guessed & true, guessed, true)))
            if predictions.ndim == 2 and self._ranks:
                self._keep(predictions, true)
        elif self._kind == "amounts":
            predicted, real = (each.reshape(len(truth), -1).astype(np.float64) for each in (predictions, truth))
            # The values are centred, so that a large mean costs no precision.
            if self._origin is None:
                self._origin = real[0]
            errors = (predicted - real) * self._scales
            offsets = (real - self._origin) * self._scales
            self._add(len(real), *(each.sum(0) for each in (errors**2, abs(errors), offsets, offsets**2)))

    def add_guesses(self, guesses: Array, truth: Array, classes: int) -> None:
        """All true classes that the model lacks count as one."""
        guessed = guesses[truth >= 0]
        true = np.minimum(truth[truth >= 0], classes)
        self._add(
            len(true), *(np.bincount(each, minlength=classes + 1) for each in (true[guessed == true], guessed, true))
        )

    def metrics(self) -> dict[str, float]:
        """Return the metrics, without those that these rows leave undefined."""
        if not self._count:
            return {}
        if self._kind == "amounts":
            squared, absolute, mean, mean_square = self._sums / self._count
            variance = mean_square - mean**2
            explained = 1 - squared[variance > 0] / variance[variance > 0]
            return {"rmse": float(np.sqrt(squared.mean())), "mae": float(absolute.mean())} | _mean("r2", explained)
        hits, guessed, true = self._sums
        both = guessed + true
        if self._kind == "classes":
            right = hits.sum()
        else:
            right = self._count - (both - 2 * hits).mean()
        areas = []
        precisions = []
        if self._scored:
            scores, truth = (np.concatenate(each).T for each in zip(*self._scored, strict=True))
            areas = [
                _area(score[mask], score[~mask])
                for score, mask in zip(scores, truth, strict=True)
                if 0 < mask.mean() < 1
            ]
            precisions = [
                _average_precision(scores[each], truth[each]) for each in self._precision_of if truth[each].any()
            ]
        f1 = _mean("f1", 2 * hits[both > 0] / both[both > 0])
        ranking = _mean("auc", np.array(areas)) | _mean("average-precision", np.array(precisions))
        return {"accuracy": float(right / self._count)} | f1 | ranking

    def _add(self, count: int, *sums: Array) -> None:
        self._count += count
        self._sums = self._sums + np.stack(sums)

    def _keep(self, scores: Array, truth: Array) -> None:
        self._scores_seen += scores.size
        if self._scores_seen > _MOST_SCORES:
            self._scored.clear()
        elif len(scores):
            self._scored.append((scores, truth))


def _mean(name: str, values: Array) -> dict[str, float]:
    if not len(values):
        return {}
    return {name: float(values.mean())}


def _area(positives: Array, negatives: Array) -> float:
    """Return the chance that a positive scores higher than a negative. A tie counts as half."""
    negatives = np.sort(negatives)
    below = np.searchsorted(negatives, positives, "left") + np.searchsorted(negatives, positives, "right")
    return float(below.mean() / 2 / len(negatives))


def _average_precision(scores: Array, is_positive: Array) -> float:
    """Return the mean over the positives of the precision among all rows that score at least as high."""
    positives = np.sort(scores[is_positive])
    hits = len(positives) - np.searchsorted(positives, positives)
    return float((hits / (len(scores) - np.searchsorted(np.sort(scores), positives))).mean())
