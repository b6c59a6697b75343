"""This module defines the object that `sgc.load` returns."""

import importlib
import os
import re
import warnings
from collections.abc import Iterator
from typing import Any, NoReturn

import numpy as np
from torch import nn

from sgc.data.cells.typed_labels import decode_labels
from sgc.data.dataset import Array
from sgc.errors import InputError, naming_keywords
from sgc.messages import listed
from sgc.prediction.ensemble import Ensemble
from sgc.prediction.export.example_inputs import transform
from sgc.prediction.export.paths import checked_path


class Predictor:
    """A predictor applies a trained model, or an ensemble.

    Data may be a path that `sgc predict` accepts, a data frame, a mapping of columns, a list of row mappings, an array,
    a tensor, a `Dataset` or a `DataLoader`.
    Several inputs are given as a tuple or a mapping.

    scikit-learn's scorers and inspection tools take a predictor for a fitted estimator.
    """

    def __init__(self, ensemble: Ensemble, *, sort_classes: bool = False) -> None:
        self._ensemble = ensemble
        self._order: Array | slice = slice(None)
        if sort_classes and ensemble.target.kind == "classes":
            self._order = _sorting_order(self._own_classes)

    @property
    def module(self) -> nn.Module:
        """Return the model with its saved weights, in evaluation mode. For an ensemble, return a `ModuleList`."""
        modules = [member.module for member in self._ensemble.members]
        if modules[1:]:
            ensemble = nn.ModuleList(modules)
            ensemble.training = False  # Each model's own `eval()` has run already.
            return ensemble
        return modules[0]

    @property
    def classes(self) -> Array | None:
        """Return the classes, in the order of the probabilities.

        They have the labels' own values and type. Labels that had no type, such as the names of folders, are numbers if
        all were written as whole numbers, and strings otherwise.
        """
        if self._ensemble.target.kind not in ("classes", "labels"):
            return None
        return self._own_classes[self._order]

    @property
    def _own_classes(self) -> Array:
        target = self._ensemble.target
        if target.typed_labels:
            return decode_labels(target.typed_labels)
        if all(re.fullmatch(r"0|-?[1-9][0-9]{0,17}", label.removesuffix(".0")) for label in target.labels):
            return np.array([int(label.removesuffix(".0")) for label in target.labels])
        return np.array(target.labels)

    def predict(self, data: Any) -> Array:
        """Return a prediction for each row.

        That is a class, or numbers in their original units, or a 0 or 1 for each of several labels.
        """
        ensemble = self._ensemble
        chosen = _joined(list(map(ensemble.target.choose, self._predictions(data))))
        if self.classes is None:
            return chosen
        if ensemble.target.kind == "classes":
            return np.asarray(self._own_classes[chosen])
        return chosen.astype(np.int64)

    def predict_proba(self, data: Any) -> Array:
        """Return each row's probability for each of `classes`."""
        if self.classes is None:
            raise InputError("this model predicts no classes, so it has no probabilities", remedy="call predict")
        return _joined([*self._predictions(data)])[..., self._order]

    def transform(self, data: Any) -> Array | tuple[Array, ...]:
        """Return the array that the exported model takes for this data, or a tuple if it has several inputs."""
        notes: dict[str, None] = {}
        with naming_keywords():
            arrays = transform(self._ensemble, data, notes)
        for note in notes:
            warnings.warn(note, stacklevel=2)
        return arrays if len(arrays) > 1 else arrays[0]

    def export(self, out: str | os.PathLike[str], data: Any = None) -> None:
        """Write a `.pt2` or an `.onnx` file, as `sgc export` does. The file is checked on `data`, if you give any."""
        from sgc.prediction.export.exporter import export_file

        with naming_keywords():
            notes = export_file(self._ensemble, checked_path(out), data).notes
        for note in notes:
            warnings.warn(note, stacklevel=2)

    # scikit-learn asks for the following members.

    @property
    def classes_(self) -> Array:
        """scikit-learn's scorers take the classes to be sorted. Otherwise, they would give a wrong score in silence."""
        classes = self.classes
        if classes is None:
            raise AttributeError("this model predicts no classes")
        if self._ensemble.target.kind == "classes" and (np.diff(_sorting_order(classes)) < 0).any():
            raise InputError(
                f"scikit-learn sorts the classes {listed(classes)} in another order",
                remedy="load the model with sgc.load(run, sort_classes=True)",
            )
        return classes

    def score(self, data: Any, targets: Any, sample_weight: Any = None) -> float:
        """Return the accuracy or R², as scikit-learn's estimators do. A row with several labels must have all right."""
        predictions = self.predict(data)
        predictions = predictions.reshape(len(predictions), -1)
        truth = np.asarray(targets)
        if truth.size != predictions.size:
            raise InputError(f"there are {predictions.size:,} predictions and {truth.size:,} targets")
        truth = truth.reshape(predictions.shape)
        if self.classes is not None:
            if predictions.dtype.kind == "U":  # A file's labels are text, where a data frame may have booleans.
                truth = truth.astype(str)
            return float(np.average((predictions == truth).all(1), weights=sample_weight))
        mean = np.average(truth, 0, sample_weight)
        error, spread = (np.average((truth - each) ** 2, 0, sample_weight) for each in (predictions, mean))
        return float(np.mean(np.where(spread > 0, 1 - error / np.where(spread > 0, spread, 1), error == 0)))

    def fit(self, *arguments: object, **keywords: object) -> NoReturn:
        raise InputError("a loaded model is trained already", remedy="train another with sgc.train")

    def __sklearn_is_fitted__(self) -> bool:
        return True

    def __sklearn_tags__(self) -> Any:
        """Only scikit-learn calls this, so it is installed."""
        utils = importlib.import_module("sklearn.utils")
        targets = utils.TargetTags(required=True)
        if self.classes is None:
            return utils.Tags("regressor", targets, regressor_tags=utils.RegressorTags())
        return utils.Tags("classifier", targets, classifier_tags=utils.ClassifierTags())

    @property
    def _estimator_type(self) -> str:
        """scikit-learn before 1.6 reads this in place of the tags."""
        return "regressor" if self.classes is None else "classifier"

    def _predictions(self, data: Any) -> Iterator[Array]:
        notes: dict[str, None] = {}
        with naming_keywords():
            yield from (predictions for _, predictions in self._ensemble.predictions(data, notes))
        for note in notes:
            warnings.warn(note, stacklevel=3)


def _sorting_order(classes: Array) -> Array:
    try:
        return np.argsort(classes, kind="stable")
    except TypeError:  # The labels have several types.
        return np.argsort(classes.astype(str), kind="stable")


def _joined(batches: list[Array]) -> Array:
    """A model that predicts for each position gives batches of several lengths. Those are padded with zeros."""
    if len({batch.shape[1:] for batch in batches}) > 1:
        shape = np.max([batch.shape[1:] for batch in batches], axis=0)
        batches = [np.pad(batch, [(0, 0), *((0, more) for more in shape - batch.shape[1:])]) for batch in batches]
    return np.concatenate(batches)
