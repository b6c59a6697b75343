"""A `BlendScorer` gives a mean of predictions the scores that a model with those predictions would get."""

import math
from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from sgc.data.preprocessing.target_coding import TargetCoding
from sgc.models.definition import ModelDefinition
from sgc.sweeps.blending import Badness
from sgc_worker.train.batch_loader import take
from sgc_worker.train.metrics import RANKING_METRICS, Array, Direction
from sgc_worker.train.validator import CustomMetric, Validator
from sgc_worker.usercode import importer

_LEAST_PROBABILITY = 1e-30
_DIGITS = 12
"""Two scores that differ only by the rounding of their sums count as equal."""


class BlendScorer:
    def __init__(self, folds: Sequence[tuple[ModelDefinition, TargetCoding]], validator: Validator) -> None:
        """`folds` has one model of each fold. The validator of the first lends its loss."""
        self._definition, self._target = folds[0]
        self._loss = validator.loss
        self._metric = self._definition.metric and importer.resolve(
            self._definition.metric, self._definition.sources.__getitem__
        )
        with torch.no_grad():
            self._output_shape = validator.scores(validator.rows[:2]).shape[1:]
        self._targets = torch.cat([_in_own_units(definition, target) for definition, target in folds])
        """The loss gets these."""

    def scores(self, predictions: Array, rows: Array) -> dict[str, float]:
        """Return every metric, on the rows of this mask. `predictions` has only those rows."""
        found = {"loss": self._measure("loss", rows)(predictions)} | self._built_in(rows, ranks=True)(predictions)
        if self._definition.metric:
            name = self._definition.metric.name
            found[name] = self._measure(name, rows)(predictions)
        return {name: value for name, value in found.items() if math.isfinite(value)}

    def badness(self, metric: str, direction: Direction | None, rows: Array) -> Badness:
        """The loss breaks ties, as it does between trials."""
        sign = -1 if direction == "maximize" else 1
        loss_of = self._measure("loss", rows)
        metric_of = self._measure(metric, rows)

        def badness(predictions: Array) -> tuple[float, float]:
            loss = loss_of(predictions)
            value = loss if metric == "loss" else sign * metric_of(predictions)
            return _comparable(value), _comparable(loss)

        return badness

    def _measure(self, metric: str, rows: Array) -> Callable[[Array], float]:
        targets = self._targets[rows]

        @torch.no_grad()
        def loss(predictions: Array) -> float:
            total, weight = self._loss(self._as_outputs(predictions), targets)
            return float(total) / float(weight) if weight else math.nan

        def own_metric(predictions: Array) -> float:
            assert self._metric is not None
            custom = CustomMetric(metric, self._metric, self._definition.problem._replace(scales=()), None)
            custom.add(
                self._as_outputs(predictions).float(), targets.float() if targets.dtype is torch.float64 else targets
            )
            return custom.value(*custom.arguments())

        if self._definition.metric and metric == self._definition.metric.name:
            return own_metric
        if metric == "loss":
            return loss
        built_in = self._built_in(rows, ranks=metric in RANKING_METRICS)
        return lambda predictions: built_in(predictions).get(metric, math.nan)

    def _built_in(self, rows: Array, *, ranks: bool) -> Callable[[Array], dict[str, float]]:
        target = self._target
        problem = self._definition.problem
        targets = self._targets[rows].numpy()
        if target.kind == "classes":
            outputs = problem.truth(targets, np.empty((len(targets), max(2, math.prod(self._output_shape)))))
            labels = dict(zip(target.codes, range(len(target.codes)), strict=True))
            targets = np.array([labels.get(each, min(each, len(labels))) for each in outputs.tolist()])

        def metrics(predictions: Array) -> dict[str, float]:
            accumulator = target.accumulator(ranks=ranks)
            accumulator.add(predictions, targets if target.kind == "classes" else targets.reshape(predictions.shape))
            return accumulator.metrics()

        return metrics

    def _as_outputs(self, predictions: Array) -> Tensor:
        """Return the outputs that would give these predictions. Those of a regression are in the target's own units."""
        problem = self._definition.problem
        values = predictions
        if problem.kind == "classes" and problem.axis is not None:
            values = np.zeros((len(predictions), math.prod(self._output_shape)))
            values[:, self._target.codes] = predictions
            if not problem.probabilities:
                values = np.log(values + _LEAST_PROBABILITY)
        elif problem.kind in ("classes", "labels"):
            values, rest = predictions.T[::-1] if problem.kind == "classes" else (predictions, 1 - predictions)
            if not problem.probabilities:
                values = np.log(values + _LEAST_PROBABILITY) - np.log(rest.clip(0) + _LEAST_PROBABILITY)
        outputs = torch.from_numpy(np.ascontiguousarray(values)).reshape(len(predictions), *self._output_shape)
        return outputs.float() if self._definition.loss.source else outputs  # The user's loss may hold float32.


def _in_own_units(definition: ModelDefinition, target: TargetCoding) -> Tensor:
    data = definition.data
    if target.scaling and data.given_targets is None:
        targets = torch.from_numpy(target.scaling.undo(data.validation.targets[data.validation_rows]))
    else:
        targets = take(
            data.validation.targets if data.given_targets is None else data.given_targets, data.validation_rows
        )
    if target.scaling or targets.is_floating_point():
        return targets.float() if definition.loss.source else targets.double()
    return targets


def _comparable(value: float) -> float:
    return float(f"{value:.{_DIGITS}g}") if math.isfinite(value) else math.inf
