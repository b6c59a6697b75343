"""This module prepares each model's data as its architecture and loss need it.

Models with the same needs share one copy.
"""

import functools
import math
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from sgc.activity import activity
from sgc.config.settings import TABULAR, ModelSettings, RunSettings
from sgc.data.dataset import Array, Samples
from sgc.data.preprocessing import output_probe, problem_types
from sgc.data.preprocessing.columns.training_table import TrainingTable
from sgc.data.preprocessing.data_summary import data_warnings, summarise_data
from sgc.data.preprocessing.holdout import SplitIndices, SplitSpec, Splitter
from sgc.data.preprocessing.input_coding import Features, Inputs, TableInputs, in_blocks
from sgc.data.preprocessing.loss_probe import LossProbe
from sgc.data.preprocessing.preprocessor import Preprocessor, model_inputs, unscaled_inputs
from sgc.data.preprocessing.problem_types import Output
from sgc.data.preprocessing.raw_dataset import DataSpec, RawDataset
from sgc.data.preprocessing.scaling import PIXEL_SCALING, ROWS_PER_BIN, Scaling, fit_knots
from sgc.data.preprocessing.table_target import Target
from sgc.data.preprocessing.validation_data import all_samples
from sgc.data.splits import Split
from sgc.data.tables.table_reader import TableReader
from sgc.errors import InputError
from sgc.messages import Setting
from sgc_worker.train.metrics import IGNORED
from sgc_worker.train.sampler import Rows
from sgc_worker.usercode.importer import ReadSource
from sgc_worker.wire.protocol import CodeRef

_MOST_SAMPLED_VALUES = 2**24
_NOT_SCALED = (
    "The targets are not scaled, because the loss {} "
    "does not simply grow with the difference between output and target."
)


@dataclass(frozen=True, kw_only=True)
class PreparedData:
    preprocessor: Preprocessor
    loss: str
    """This is the name of a built-in loss, or of the user's function."""
    data: Split
    baseline: dict[str, float]
    notes: list[str]
    warnings: tuple[str, ...]
    batch_size: int | None
    """This is the batch size of the loader that the data came in."""
    is_unscaled: bool
    """The stored inputs still lack the preprocessor's scaling, so workers apply it to each batch."""
    skipped_rows: tuple[int, ...]
    segment_rows: tuple[int, ...]


class _InputNeeds(NamedTuple):
    """A model's inputs depend on these fields alone. `model` is None for the user's own model."""

    data_spec: DataSpec
    split: SplitSpec
    model: str | None
    scale: bool | None


class _LossNeeds(NamedTuple):
    """A model's targets depend on these facts about its loss. `asked` is None if `sgc` chooses the loss."""

    asked: str | None
    is_custom: bool
    ignored: int
    custom_power: float | None
    """This is the `Problem.loss_power` of the user's own loss, if that is a regression loss."""


class _Fitted(NamedTuple):
    indices: SplitIndices
    inputs: Inputs
    scaling: Scaling | None
    parts: list[Array]
    is_unscaled: bool
    knots: list[list[float]]


class DataPreparer:
    dataset_type = RawDataset

    def __init__(self, run: RunSettings, read: ReadSource, objects: Mapping[str, object], reader: TableReader) -> None:
        self._has_own_metric = run.has_own_metric
        self._wants_precision = run.metric == "average-precision"

        self._read = read
        self._objects = objects
        self._reader = reader
        self.read_dataset = functools.cache(self._read_dataset)
        self._fit_inputs = functools.cache(self._inputs)
        self._fit = functools.cache(self._prepare)
        self._probed: dict[str, tuple[_InputNeeds, Output | None]] = {}
        self._powers: dict[str, float | None] = {}
        self._restored: dict[object, PreparedData] = {}
        self._splitter = functools.cache(lambda data_spec: Splitter(self.read_dataset(data_spec), run.seed))
        self._unscaled: dict[object, list[Array]] = {}

    def fitted(
        self, settings: ModelSettings, split: SplitSpec, architecture: CodeRef, loss: CodeRef | None
    ) -> PreparedData:
        """Fit the preprocessing to the data. If `loss` is None, a suitable loss is chosen."""
        built_in = None if architecture.source else architecture.name
        need = _InputNeeds(DataSpec.of(settings), split, built_in, settings.scale)
        key = repr((need, architecture, loss))
        if key not in self._probed:
            self._probed[key] = self._probe(need, settings, architecture, loss)
        need, output = self._probed[key]
        ignored = settings.loss_args.get("ignore_index")
        if not isinstance(ignored, int):
            ignored = IGNORED
        is_custom = bool(loss and loss.source)
        power = self._power_of(loss, need.data_spec, output) if loss and is_custom else None
        return self._fit(need, output, _LossNeeds(loss and loss.name, is_custom, ignored, power))

    def restored(
        self, settings: ModelSettings, split: SplitSpec, preprocessor: Preprocessor, loss: CodeRef
    ) -> PreparedData:
        """Return the data with the preprocessing that the run fitted when it began."""
        inputs = preprocessor.inputs
        data_spec = DataSpec.of(settings, numeric_codes=isinstance(inputs, TableInputs) and inputs.numeric_codes)
        key = (data_spec, split, id(preprocessor))
        if key not in self._restored:
            raw = self.read_dataset(data_spec)
            if raw.labels.shape != preprocessor.target.shape:
                raise raw.changed()
            indices = self._splitter(data_spec).split(split)
            parts, is_unscaled = self._stored_inputs(raw, split, inputs, preprocessor.scaling)
            fitted = _Fitted(indices, inputs, preprocessor.scaling, parts, is_unscaled, preprocessor.knots)
            self._restored[key] = self._assemble(data_spec, split, fitted, preprocessor, loss.name)
        return self._restored[key]

    def _read_dataset(self, data_spec: DataSpec) -> RawDataset:
        if data_spec.segment is not None:
            return self.read_dataset(data_spec._replace(segment=None)).of_segment(data_spec.segment)
        with activity(f"Reading {Path(data_spec.data).name}"):
            return self.dataset_type(data_spec, self._objects, self._reader)

    def _inputs(self, need: _InputNeeds) -> _Fitted:
        raw = self.read_dataset(need.data_spec)
        indices = self._splitter(need.data_spec).split(need.split)
        if need.scale is None:
            scaled = need.model is not None
        else:
            scaled = need.scale
        if (raw.has_several_inputs or raw.collation) and (need.model or scaled):
            if need.model:
                remedy = "give your own with " + Setting("model")
            else:
                remedy = "leave " + Setting("scale") + " out"
            what = "samples of several shapes or a collate_fn" if raw.collation else "several inputs"
            raise InputError(f"{raw.name} has {what}, and built-in models and scaling take one array", remedy=remedy)
        # The user's own model has one width, whichever rows it trains on.
        fixed_width = need.model is None and bool(need.split.folds or need.split.has_refit)
        inputs = raw.fit_inputs(indices.train_rows, need.model, scaled=scaled, fixed_width=fixed_width)
        features = raw.features(inputs)[0]
        sample = None
        if need.model == TABULAR:
            sample = _sample_of(features, indices.train_rows, math.prod(inputs.shape))

        scaling = None
        if scaled and sample is not None:
            scaling = Scaling.fit_robustly(sample)
        elif scaled and need.model != "resnet18":  # It normalises its first layer.
            always = bool(need.scale) or isinstance(inputs, TableInputs)
            scaling = raw.fit_scaling(features, inputs, indices.train_rows, always=always)
        if scaling and need.model and isinstance(inputs, TableInputs):
            scaling = scaling.model_copy(update={"order": inputs.order_by_name()})

        quantiles = []
        if sample is not None:
            quantiles = fit_knots(scaling.apply(sample) if scaling else sample)
        parts, is_unscaled = self._stored_inputs(raw, need.split, inputs, scaling)
        return _Fitted(indices, inputs, scaling, parts, is_unscaled, quantiles)

    def _stored_inputs(
        self, raw: RawDataset, split: SplitSpec, inputs: Inputs, scaling: Scaling | None
    ) -> tuple[list[Array], bool]:
        """Return each part's inputs for the workers, and whether they still lack the scaling.

        Folds share one unscaled copy. They cannot if a table has missing numbers, which each fold fills differently.
        """
        if not (split.folds and scaling) or raw.has_missing_numbers:
            used = raw.features(inputs)[: 1 if split.folds else None]
            return [model_inputs(features, scaling, inputs.shape) for features in used], False
        key = (raw.data_spec, inputs.model_dump_json(exclude={"columns": {"__all__": {"fill"}}}))
        if key not in self._unscaled:
            self._unscaled[key] = [unscaled_inputs(raw.features(inputs)[0], inputs.shape)]
        return self._unscaled[key], True

    def _probe(
        self, need: _InputNeeds, settings: ModelSettings, architecture: CodeRef, loss: CodeRef | None
    ) -> tuple[_InputNeeds, Output | None]:
        """Find the model's output. The user's model may have been sized for one input from each column of codes."""
        output = self._output(need, architecture, loss)
        inputs = self._fit_inputs(need).inputs
        if output == Output(None) and isinstance(inputs, TableInputs) and inputs.has_codes:
            numeric = need._replace(data_spec=DataSpec.of(settings, numeric_codes=True))
            with suppress(InputError):
                other = self._output(numeric, architecture, loss)
                if other != Output(None):
                    return numeric, other
        return need, output

    def _output(self, need: _InputNeeds, architecture: CodeRef, loss: CodeRef | None) -> Output | None:
        """Return the shape of the model's output, or None if `sgc` may choose it."""
        if architecture.source:
            raw = self.read_dataset(need.data_spec)
            fitted = self._fit_inputs(need)
            inputs = fitted.parts[0]
            if fitted.is_unscaled:
                rows = np.arange(min(len(inputs), output_probe.ROWS))
                inputs = model_inputs(raw.features(fitted.inputs)[0], fitted.scaling, fitted.inputs.shape, rows)
            samples = Samples(inputs, raw.labels.parts[0], raw.collation)
            return output_probe.of_user_model(architecture, self._read, samples)
        width = architecture.args.get("outputs")
        if isinstance(width, int):
            return Output((width,))
        if loss and loss.source:
            return self._output_for_custom_loss(self.read_dataset(need.data_spec), loss)
        return None

    def _prepare(self, need: _InputNeeds, output: Output | None, loss_needs: _LossNeeds) -> PreparedData:
        raw = self.read_dataset(need.data_spec)
        fitted = self._fit_inputs(need)
        labels = raw.labels
        asked, is_custom, ignored, power = loss_needs
        loss = asked or problem_types.suitable_loss(labels, output)
        is_regression = power is not None
        if not is_custom and loss in problem_types.REGRESSION_LOSSES:
            is_regression = True
            power = problem_types.REGRESSION_LOSSES[loss]

        if raw.collation and not raw.collation.has_usual_targets:
            target = Target(kind="other", shape=labels.shape)
        elif is_custom:
            target = self._target_for_custom_loss(raw, output or Output(None), ignored, is_regression=is_regression)
        else:
            target = problem_types.for_built_in_loss(raw.name, labels, loss, output, ignored=ignored, asked=bool(asked))
            self._check_target(raw, target)

        scaled = need.scale
        if not (is_regression and target.kind == "amounts") or (scaled is None and need.model is None):
            scaled = False
        elif scaled is None and isinstance(raw.read, TrainingTable):
            scaled = True
        target = raw.fit_target(target, fitted.indices.train_rows, scaled=scaled)
        if self._wants_precision:
            target = target.with_average_precision()
        if output and need.model is None and not fitted.scaling:
            target = self._with_pixel_scaling(raw, target, output, custom_loss=is_custom)
        if target.scaling and not target.pixels:
            target = target.model_copy(update={"loss_power": power})

        preprocessor = Preprocessor(inputs=fitted.inputs, scaling=fitted.scaling, target=target, knots=fitted.knots)
        prepared = self._assemble(need.data_spec, need.split, fitted, preprocessor, loss)
        expects_scaling = need.scale or (need.scale is None and need.model is not None)
        if expects_scaling and is_custom and not is_regression and labels.nature == "amounts":
            return replace(prepared, warnings=(*prepared.warnings, _NOT_SCALED.format(loss)))
        return prepared

    def _with_pixel_scaling(self, raw: RawDataset, target: Target, output: Output, *, custom_loss: bool) -> Target:
        """Divide targets by 255 if they are the input images, or if they are images and the model ends in a sigmoid."""
        if target.kind != "amounts" or target.scaling or not raw.has_pixel_targets:
            return target
        if not (output.probabilities or raw.targets_are_inputs):
            return target
        return target.model_copy(update={"scaling": PIXEL_SCALING, "pixels": custom_loss})

    def _output_for_custom_loss(self, raw: RawDataset, loss: CodeRef) -> Output:
        return output_probe.for_custom_loss(raw.name, raw.labels, LossProbe(loss, self._read))

    def _power_of(self, loss: CodeRef, data_spec: DataSpec, output: Output | None) -> float | None:
        if output is None or output.shape is None:
            return None
        key = repr((loss, data_spec, output))
        if key not in self._powers:
            targets = self.read_dataset(data_spec).labels.parts[0]
            self._powers[key] = LossProbe(loss, self._read).power(output.shape, targets)
        return self._powers[key]

    def _target_for_custom_loss(self, raw: RawDataset, output: Output, ignored: int, *, is_regression: bool) -> Target:
        return problem_types.for_custom_loss(
            raw.labels, output, ignored=ignored, as_floats=True, is_regression=is_regression
        )

    def _check_target(self, raw: RawDataset, target: Target) -> None:
        _refuse_one_class(raw, target)

    def _assemble(
        self, data_spec: DataSpec, split: SplitSpec, fitted: _Fitted, preprocessor: Preprocessor, loss: str
    ) -> PreparedData:
        raw = self.read_dataset(data_spec)
        splitter = self._splitter(data_spec)
        target = preprocessor.target
        train_rows, validation_rows, part = fitted.indices
        parts = [
            Samples(x, target.encode(y), raw.collation) for x, y in zip(fitted.parts, raw.labels.parts, strict=False)
        ]
        if raw.collation and not np.array_equal(parts[0].targets.flat, raw.labels.parts[0].flat, equal_nan=True):
            raise InputError(
                f"the labels of {raw.name} reach the loss as they are, "
                "and are not the positions of the model's outputs",
                remedy="number the classes from 0",
            )
        if split.is_refit and splitter.uses_own_split(split):
            parts = [all_samples(parts, raw.name)]
            train_rows = np.arange(len(parts[0]))
        accumulator = target.accumulator()
        for rows in in_blocks(validation_rows, target.shape):
            target.add_baseline(accumulator, target.truth(raw.labels.parts[part][rows]))
        given_targets = None
        if self._has_own_metric and target.scaling and len(validation_rows):
            given_targets = raw.labels.parts[part]
        is_described = not (split.fold or split.is_refit or raw.whole)
        return PreparedData(
            preprocessor=preprocessor,
            loss=loss,
            data=Split(parts[0], train_rows, parts[part], validation_rows, given_targets),
            baseline=accumulator.metrics(),
            notes=summarise_data(raw, preprocessor, splitter, split, loss) if is_described else [],
            warnings=(*raw.read.warnings, *data_warnings(raw, preprocessor), *splitter.warnings(split)),
            batch_size=None if isinstance(raw.read, TrainingTable) else raw.read.batch_size,
            is_unscaled=fitted.is_unscaled,
            skipped_rows=raw.read.skipped_rows if isinstance(raw.read, TrainingTable) else (),
            segment_rows=raw.positions_of_segment,
        )


def _refuse_one_class(raw: RawDataset, target: Target) -> None:
    train = raw.labels.parts[0]
    if target.kind == "classes" and (raw.labels.single or target.one_hot):
        found = np.unique(train.argmax(1) if target.one_hot else train[train != target.ignored])
        if len(found) == 1 and raw.labels.values is not None:
            position = found[0] if target.one_hot else target.truth(found)[0]
            name = target.labels[int(position)]
            raise InputError(
                f"{raw.name} has only one class, {name!r}, so there is nothing to tell apart",
                remedy="add samples of another, or check the target",
            )


def _sample_of(features: Features, rows: Rows, width: int) -> Array:
    """Return the training rows' inputs as a matrix. Of very many rows, it holds a random sample."""
    chosen = np.random.default_rng(0).permutation(rows)[: max(ROWS_PER_BIN, _MOST_SAMPLED_VALUES // width)]
    return np.asarray(features.take(np.sort(chosen)), np.float64).reshape(len(chosen), width)
