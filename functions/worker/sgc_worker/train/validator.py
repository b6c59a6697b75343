"""A `Validator` builds a model from a saved state, and runs it on the validation data."""

from collections.abc import Mapping

import numpy as np
import torch
from torch import Tensor, nn

from sgc_worker.train.batch_loader import BatchLoader, call, take
from sgc_worker.train.custom_metric import CustomMetric
from sgc_worker.train.evaluate import (
    ValidationTotals,
    disable_stochastic_layers,
    in_own_units,
    validation_batches,
)
from sgc_worker.train.progress import Evaluation
from sgc_worker.train.sampler import OpenArray, Rows
from sgc_worker.train.saved_model import load_for_evaluation
from sgc_worker.train.seeds import derive_seed, seed_generators
from sgc_worker.usercode import building, importer, output
from sgc_worker.usercode.importer import ReadSource
from sgc_worker.usercode.user_errors import USER_ERRORS
from sgc_worker.wire.protocol import TrainerSpec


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
        self._loss = building.build_loss(spec.loss, read, self.model)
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
                totals.add_loss(*self._loss(*in_own_units(spec.problem, result, targets)))
            except USER_ERRORS:
                totals.add_loss(*self._loss_in_training_mode(rows))

        evaluation = totals.evaluation(step)
        if custom:
            evaluation.metrics[custom.name] = custom.value(*custom.arguments())
        return evaluation

    def _loss_in_training_mode(self, rows: Rows) -> tuple[Tensor, Tensor | float]:
        """The loss may need an output that the model gives only in training, such as a second head's."""
        self.model.train()
        disable_stochastic_layers(self.model)
        inputs, targets = self.loader.plain(rows)
        result = self._loss(*in_own_units(self._spec.problem, call(self.model, inputs), targets))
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
