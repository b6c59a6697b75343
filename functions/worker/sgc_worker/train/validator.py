"""A `Validator` builds a model from a saved state, and computes its predictions and metrics on the validation data."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional
from torch.nn.modules.batchnorm import _NormBase
from torch.nn.modules.dropout import _DropoutNd
from torch.utils import _pytree

from sgc_worker.train.batch_loader import BatchLoader, call, micro_batches, take
from sgc_worker.train.custom_loss import takes_targets_first
from sgc_worker.train.losses import have_one_shape, logits_of, scores_of
from sgc_worker.train.metrics import Array, MetricAccumulator, Problem
from sgc_worker.train.progress import Evaluation
from sgc_worker.train.sampler import OpenArray, Rows
from sgc_worker.train.saved_model import load_for_evaluation
from sgc_worker.train.seeds import derive_seed, seed_generators
from sgc_worker.usercode import building, importer, output
from sgc_worker.usercode.importer import ReadSource
from sgc_worker.usercode.user_errors import USER_ERRORS
from sgc_worker.wire.protocol import TrainerSpec

CHECKED_ROWS = 16
_CHECKED_VALUES = 32


def disable_stochastic_layers(model: nn.Module) -> None:
    """Turn off the layers that draw random numbers or use a batch's statistics. Other layers keep their modes."""
    for module in model.modules():
        if isinstance(module, _DropoutNd | _NormBase | nn.MultiheadAttention | nn.RNNBase):
            module.eval()


class ValidationTotals:
    """This adds up one model's validation loss and metrics, one micro-batch at a time."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._accumulator = MetricAccumulator(problem.kind, problem.scales, problem.precision_of)
        self._total = 0.0
        self._weight = 0.0
        self._outputs: tuple[float, ...] | None = None

    def add_output(self, output: object, targets: Tensor) -> None:
        if self._outputs is None:
            self._outputs = some_outputs(output, len(targets))
        if self._problem.kind != "other":
            predictions = predictions_of(output, self._problem, len(targets))
            self._accumulator.add(predictions, self._problem.truth(targets.numpy(), predictions))

    def add_loss(self, total: Tensor, weight: Tensor | float) -> None:
        self._total += float(total)
        self._weight += float(weight)

    def evaluation(self, step: int) -> Evaluation:
        metrics = self._accumulator.metrics()
        if self._weight and self._problem.scales and self._problem.squared_error:
            metrics = {"loss": metrics["rmse"] ** 2} | metrics
        elif self._weight:
            metrics = {"loss": self._total / self._weight} | metrics
        return Evaluation(step, metrics, self._outputs or ())


def some_outputs(output: object, rows: int) -> tuple[float, ...]:
    """Return a few of the numbers that the model gives the first rows of a batch."""
    scores = scores_of(output)
    if scores is None or scores.shape[:1] != (rows,):
        return ()
    values = scores[:CHECKED_ROWS].reshape(-1)
    places = np.linspace(0, len(values) - 1, min(len(values), _CHECKED_VALUES)).astype(int)
    return tuple(float(f"{value:.7g}") for value in values[places].float().nan_to_num().tolist())


def in_own_units(problem: Problem, output: Any, targets: Tensor) -> tuple[Any, Tensor]:
    """Return the output and the targets with their scaling undone, for a regression loss.

    Such a loss depends only on their difference, so the mean need not be added back.
    """
    if problem.loss_power is None:
        return output, targets
    scales = torch.tensor(problem.scales)
    scores, targets = (
        (each.reshape(len(targets), -1) * scales).reshape(each.shape) for each in (required_scores(output), targets)
    )
    return scores, targets


def validation_batches(rows: Rows, micro_batch: int) -> list[Rows]:
    """A lone row is doubled, because `squeeze` would drop its batch axis."""
    if len(rows) == 1:
        rows = np.repeat(rows, 2)
    return [rows[start:stop] for start, stop in micro_batches(0, len(rows), micro_batch, pairs=True)]


def predictions_of(output: object, problem: Problem, rows: int) -> Array:
    """Return probabilities or values. They are float64 where that is cheap, so that confident ones do not tie at 1."""
    scores = required_scores(output).detach()
    return as_predictions(scores.double() if scores.ndim <= 2 else scores.float(), problem, rows).numpy()


def required_scores(output: object) -> Tensor:
    scores = scores_of(output)
    if scores is None:
        raise TypeError(f"the model returned {type(output).__name__}, with no tensor that is first or named logits")
    return scores


def as_predictions(scores: Tensor, problem: Problem, rows: int) -> Tensor:
    """Turn a model's scores into probabilities with the classes last, or into values with a row for each sample."""
    if scores.ndim < 2:
        scores = scores.reshape(rows, -1)
    if problem.kind == "classes" and problem.axis is not None:
        scores = scores.movedim(problem.axis, -1)
        if not problem.probabilities:
            scores = scores.softmax(-1)
    elif problem.kind in ("classes", "labels"):
        if not problem.probabilities:
            scores = scores.sigmoid()
        if problem.kind == "classes":
            scores = torch.stack([1 - scores.reshape(rows), scores.reshape(rows)], 1)
    return scores


class CustomMetric:
    def __init__(
        self, name: str, function: Callable[[Any, Tensor], Any], problem: Problem, given_targets: Tensor | None
    ) -> None:
        """Undoing a standardisation leaves rounding errors. So `given_targets` has the targets from before it."""
        self.name = name
        self._given_targets = given_targets
        self._function = function
        self._problem = problem
        self._outputs: list[Any] = []
        self._targets: list[Tensor] = []

    def add(self, output: Any, targets: Tensor) -> None:
        self._outputs.append(logits_of(output))
        self._targets.append(targets)

    def arguments(self) -> tuple[Any, Tensor]:
        """Return all outputs and all targets."""
        outputs = _pytree.tree_map(lambda *pieces: _joined(pieces, 0), *self._outputs)
        targets = _joined(self._targets, self._problem.ignored)
        if isinstance(outputs, Tensor) and have_one_shape(outputs, targets):
            # Subtracting a shape of (n,) from (n, 1) would compare every sample with every other.
            outputs = self._in_own_units(outputs.reshape(targets.shape))
            targets = self._in_own_units(targets) if self._given_targets is None else self._given_targets
        return outputs, targets

    def value(self, outputs: Any, targets: Tensor) -> float:
        arguments = (targets, outputs) if takes_targets_first(self._function) else (outputs, targets)
        value = self._function(*arguments)
        shape = tuple(getattr(value, "shape", ()))
        if math.prod(shape) != 1 or not hasattr(value, "__float__"):
            found = f"a shape of {shape}" if shape else type(value).__name__
            raise TypeError(f"the metric {self.name} must return one number, and returned {found}")
        return float(value.item() if shape else value)

    def _in_own_units(self, values: Tensor) -> Tensor:
        problem = self._problem
        if not problem.scales:
            return values
        scales = torch.tensor(problem.scales, dtype=torch.float64)
        shifts = torch.tensor(problem.shifts or [0.0], dtype=torch.float64)
        return (values.reshape(len(values), -1) * scales + shifts).reshape(values.shape).float()


def _joined(pieces: Sequence[Any], padding: float) -> Any:
    """Join the micro-batches' tensors. Sequences of several lengths are padded at their ends."""
    if not all(isinstance(piece, Tensor) for piece in pieces):
        return pieces[0]
    tensors = [torch.atleast_1d(piece) for piece in pieces]
    largest = [max(sizes) for sizes in zip(*(tensor.shape[1:] for tensor in tensors), strict=True)]

    def padded(tensor: Tensor) -> Tensor:
        lacking = [most - size for most, size in zip(largest, tensor.shape[1:], strict=True)]
        if not any(lacking):
            return tensor
        return functional.pad(tensor, [side for count in reversed(lacking) for side in (0, count)], value=padding)

    return torch.cat([padded(tensor) for tensor in tensors])


def use_layout(model: nn.Module, spec: TrainerSpec) -> None:
    if spec.channels_last:
        for parameter in model.parameters():
            if parameter.ndim == 4:
                parameter.data = parameter.data.to(memory_format=torch.channels_last)


def validation_data(spec: TrainerSpec, read: ReadSource, open_array: OpenArray) -> tuple[BatchLoader, Rows]:
    inputs, targets, rows = map(open_array, spec.validation)
    return building.build_loader(inputs, targets, None, read, spec.collate, spec.batch_scaling), rows


class Validator:
    """The model is a new one, so evaluating cannot change how any other trains."""

    def __init__(self, spec: TrainerSpec, read: ReadSource, open_array: OpenArray, state: Mapping[str, Tensor]) -> None:
        self._spec = spec
        self._read = read
        self._open_array = open_array
        self._seed = derive_seed(spec.seed, spec.index)
        self.model, given, _ = building.build_with_given(spec.architecture, self._seed, read)
        self.loss = building.build_loss(spec.loss, read, self.model)
        use_layout(self.model, spec)
        load_for_evaluation(self.model, state, importer.namespaces([spec.architecture]), given)
        self.loader, self.rows = validation_data(spec, read, open_array)
        if spec.collate or spec.metric:
            seed_generators(self._seed)  # A `collate_fn` or a metric may draw random numbers.

    @torch.no_grad()
    def evaluate(self, step: int) -> Evaluation:
        """Return the metrics in the targets' own units. The model has taken `step` steps."""
        output.at(step, "validation")
        spec = self._spec
        batches = validation_batches(self.rows, spec.micro_batch)
        totals = ValidationTotals(spec.problem)
        custom = self.custom_metric(batches)
        for rows in batches:
            inputs, targets = self.loader.plain(rows)
            result = call(self.model, inputs)
            if custom:
                custom.add(result, targets)
            totals.add_output(result, targets)
            try:
                totals.add_loss(*self.loss(*in_own_units(spec.problem, result, targets)))
            except USER_ERRORS:
                totals.add_loss(*self._loss_in_training_mode(rows))

        evaluation = totals.evaluation(step)
        if custom:
            evaluation.metrics[custom.name] = custom.value(*custom.arguments())
        return evaluation

    @torch.no_grad()
    def scores(self, rows: Rows) -> Tensor:
        """Return the tensor that predictions are made from, with one entry for each of these rows."""
        batches = validation_batches(rows, self._spec.micro_batch)
        pieces = [required_scores(call(self.model, self.loader.plain(batch)[0])) for batch in batches]
        if any(piece.shape[:1] != batch.shape for piece, batch in zip(pieces, batches, strict=True)):
            raise ValueError("the model does not return one prediction for each sample")
        return torch.cat(pieces)[: len(rows)]

    def _loss_in_training_mode(self, rows: Rows) -> tuple[Tensor, Tensor | float]:
        """The loss may need an output that the model gives only in training, such as a second head's."""
        self.model.train()
        disable_stochastic_layers(self.model)
        inputs, targets = self.loader.plain(rows)
        result = self.loss(*in_own_units(self._spec.problem, call(self.model, inputs), targets))
        self.model.eval()
        return result

    def custom_metric(self, batches: list[Rows]) -> CustomMetric | None:
        """Return the user's metric, if there is one, ready for these batches."""
        spec = self._spec
        if spec.metric is None:
            return None
        given_targets = None
        if spec.given_targets:
            given_targets = take(self._open_array(spec.given_targets), np.concatenate(batches)).float()
        return CustomMetric(spec.metric.name, importer.resolve(spec.metric, self._read), spec.problem, given_targets)
