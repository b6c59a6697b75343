"""This module encodes targets for a model's loss, and decodes the model's outputs to labels and numbers."""

import math
from typing import Literal, Self

import numpy as np
from pydantic import NonNegativeInt, PositiveInt

from sgc.data.cells.typed_labels import TypedLabel
from sgc.data.dataset import Array
from sgc.data.preprocessing.frozen_model import FrozenModel
from sgc.data.preprocessing.scaling import Scaling
from sgc_worker.train.metrics import IGNORED, METRICS, Metric, MetricAccumulator, Problem, ProblemType


class TargetCoding(FrozenModel):
    """This is the part of a `Target` that needs no Arrow, so the driver can use it."""

    kind: ProblemType
    shape: tuple[int, ...] = ()
    """This is the shape of one sample's target in the data."""
    outputs: PositiveInt = 1
    """This is the width of a built-in model's last layer."""
    form: Literal["kept", "floats", "codes", "positions"] = "kept"
    """The loss gets the targets unchanged, as floats, as `codes`, or as the position of each row's 1."""
    axis: int | None = 1
    probabilities: bool = False
    ignored: int = IGNORED
    """This field and the next two have the same meaning as in `Problem`."""
    labels: list[str] = []
    """The labels are spelt as in the data."""
    typed_labels: list[TypedLabel] = []
    """These are the same labels with their own types, if the data had any."""
    values: list[int | float] = []
    codes: list[NonNegativeInt] = []
    """For each label, this holds its number in the data and its position among the model's outputs."""
    listed: bool = False
    """True if the outputs are the labels in order, and the labels are more than their own numbers."""
    scaling: Scaling | None = None
    pixels: bool = False
    """True if the targets are images of bytes, which `scaling` divides by 255 for a loss of the user's own."""
    loss_power: float | None = None
    """This has the same meaning as in `Problem`."""
    usual: list[float] = []
    """The training rows give this: the most common label's position, each label's frequency, or each mean."""
    columns: list[str] = []
    """These are a table's target columns."""
    precision_of: list[NonNegativeInt] = []
    """If the run asks for the average precision, that is the mean over the labels at these positions."""

    @property
    def problem(self) -> Problem:
        is_squared = not self.pixels and self.loss_power is None
        problem = Problem(self.kind, self.axis, self.probabilities, self.ignored, [], squared_error=is_squared)
        outputs = [self.codes[each] if self.kind == "classes" else each for each in self.precision_of]
        problem = problem._replace(precision_of=outputs or ())
        if not self.scaling:
            return problem
        scales = [1 / factor for factor in self.scaling.factor]
        return problem._replace(scales=scales, shifts=self.scaling.shift, loss_power=self.loss_power)

    @property
    def metrics(self) -> tuple[Metric, ...]:
        """Return the metrics that this task has. AUC needs one class, or one row of labels, for each sample."""
        metrics: tuple[Metric, ...] = ("loss", *METRICS[self.kind])
        if not self.is_one_for_each_row:
            return tuple(metric for metric in metrics if metric != "auc")
        return (*metrics, "average-precision") if self.precision_of else metrics

    @property
    def is_one_for_each_row(self) -> bool:
        """Tell whether a sample has one class, or one row of labels or numbers. A sequence or an image has more."""
        per_position = self.shape not in ((), (1,)) and not self.one_hot
        return not (len(self.shape) > 1 or (self.kind == "classes" and per_position))

    def with_average_precision(self) -> Self:
        """Of two classes, only the rarer one counts. The common one has a high precision under any model."""
        if self.kind not in ("classes", "labels") or not self.is_one_for_each_row:
            return self
        positions = list(range(len(self.labels) if self.kind == "classes" else math.prod(self.shape)))
        if self.kind == "classes" and len(positions) == 2:
            del positions[int(self.usual[0])]
        return self.model_copy(update={"precision_of": positions})

    def accumulator(self, *, ranks: bool = True) -> MetricAccumulator:
        """Return an accumulator for decoded predictions."""
        return MetricAccumulator(self.kind, precision_of=self.precision_of, ranks=ranks)

    def means_the_same_as(self, other: "TargetCoding") -> bool:
        """Tell whether the two decode to predictions that can be averaged."""
        return all(getattr(self, name) == getattr(other, name) for name in ("kind", "labels", "shape", "columns"))

    def from_segment(self, own: "TargetCoding", predictions: Array) -> Array:
        """Return a segment's predictions in the form of these. A class that the segment lacks has no probability."""
        if self.kind != "classes" or own.labels == self.labels:
            return predictions
        positions = {_class_key(label): place for place, label in enumerate(self.labels)}
        positions |= {label: place for place, label in enumerate(self.labels)}
        result = np.zeros((*predictions.shape[:-1], len(self.labels)), predictions.dtype)
        for column, label in enumerate(own.labels):
            place = positions.get(label, positions.get(_class_key(label)))
            if place is not None:  # Otherwise, it is an output of the model's that no row has as its class.
                result[..., place] += predictions[..., column]
        return np.asarray(result / result.sum(-1, keepdims=True))

    @property
    def one_hot(self) -> bool:
        return self.kind == "classes" and not self.values

    def encode(self, targets: Array) -> Array:
        if self.scaling:
            return self.scaling.apply(targets)
        if self.form == "codes":
            flat = targets.reshape(-1)
            places = self.truth(flat)
            known = (places >= 0) & (places < len(self.codes))
            return np.where(known, np.array([*self.codes, 0])[places], flat).astype(np.int64)
        if self.form == "positions":
            return np.asarray(targets.argmax(1))
        if self.form == "floats":
            return targets.astype(np.float32)
        return targets

    def decode(self, predictions: Array) -> Array:
        """Return numbers in their original units, or a probability for each label.

        An output without a label is left out.
        """
        if self.kind == "classes" and self.codes != list(range(predictions.shape[-1])):
            predictions = predictions[..., self.codes] + np.finfo(predictions.dtype).tiny
            return np.asarray(predictions / predictions.sum(-1, keepdims=True))
        if self.kind in ("amounts", "labels"):
            predictions = predictions.reshape(len(predictions), *self.shape_of_prediction(predictions.shape[1:]))
        if self.scaling:
            return self.scaling.undo(predictions)
        return predictions

    def shape_of_prediction(self, output_shape: tuple[int, ...]) -> tuple[int, ...]:
        """Return the shape of one sample's prediction. With a target for each position, it is as long as the sample."""
        if self.shape in ((), (1,)):
            return ()
        if math.prod(output_shape) == math.prod(self.shape):
            return self.shape
        if len(output_shape) == len(self.shape):
            return output_shape
        return tuple(size for size in output_shape if size != 1)

    def choose(self, predictions: Array) -> Array:
        """Return the likeliest class's position, whether each label is likelier than not, or the numbers."""
        if self.kind == "classes":
            return np.asarray(predictions.argmax(-1))
        if self.kind == "labels":
            return predictions > 0.5
        return predictions

    def truth(self, targets: Array) -> Array:
        """Return the targets in the form that `decode` predicts.

        A class is its label's position. An ignored class is -1, and an unknown class is one past the last.
        """
        if self.kind != "classes":
            return targets
        if self.one_hot:
            return np.asarray(targets.argmax(self.axis))
        if targets.shape[1:] == (1,):
            targets = targets[:, 0]
        if self.axis is None and self.values == [0, 1]:
            targets = np.where((targets > 0) & (targets < 1), targets > 0.5, targets)
        # NumPy would compare the largest integers with signed ones as floats, which cannot tell them apart.
        is_unsigned = targets.dtype == np.uint64 and min(self.values) >= 0
        values = np.array(self.values, np.uint64 if is_unsigned else None)
        places = np.searchsorted(values, targets)
        known = values.take(places, mode="clip") == targets
        return np.where(known, places, np.where((targets == self.ignored) | (targets < 0), -1, len(self.values)))

    def add_baseline(self, accumulator: MetricAccumulator, truth: Array) -> None:
        """Add the scores of a baseline that always predicts `usual`."""
        if self.kind == "classes" and truth.ndim > 1:
            accumulator.add_guesses(np.full(truth.shape, int(self.usual[0])), truth, len(self.labels))
        elif self.kind == "classes":
            guess = np.arange(len(self.labels)) == self.usual[0]
            accumulator.add(np.broadcast_to(guess, (len(truth), len(guess))), truth)
        elif self.kind != "other":
            accumulator.add(np.broadcast_to(np.reshape(self.usual, truth.shape[1:]), truth.shape), truth)


def _class_key(label: str) -> object:
    """A class is spelt as in its first row, so a segment may have 1.0 or Yes where the table has 1 or yes."""
    try:
        return float(label)
    except ValueError:
        return label.casefold()
