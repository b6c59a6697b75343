"""This module defines the object that `sgc.load` returns."""

import os
import re
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
from torch import nn

from sgc.data.cells.typed_labels import decode_labels
from sgc.data.dataset import Array
from sgc.errors import InputError, naming_keywords
from sgc.prediction.ensemble import Ensemble
from sgc.prediction.export.example_inputs import transform
from sgc.prediction.export.paths import checked_path


class Predictor:
    """A predictor applies a trained model, or an ensemble.

    Data may be a path that `sgc predict` accepts, a data frame, a mapping of columns, a list of row mappings, an array,
    a tensor, a `Dataset` or a `DataLoader`.
    Several inputs are given as a tuple or a mapping.
    """

    def __init__(self, ensemble: Ensemble) -> None:
        self._ensemble = ensemble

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
        target = self._ensemble.target
        if target.kind not in ("classes", "labels"):
            return None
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
        classes = self.classes
        chosen = _joined(list(map(ensemble.target.choose, self._predictions(data))))
        if classes is None:
            return chosen
        if ensemble.target.kind == "classes":
            return np.asarray(classes[chosen])
        return chosen.astype(np.int64)

    def predict_proba(self, data: Any) -> Array:
        """Return each row's probability for each of `classes`."""
        if self.classes is None:
            raise InputError("this model predicts no classes, so it has no probabilities", remedy="call predict")
        return _joined([*self._predictions(data)])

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

    def _predictions(self, data: Any) -> Iterator[Array]:
        notes: dict[str, None] = {}
        with naming_keywords():
            yield from (predictions for _, predictions in self._ensemble.predictions(data, notes))
        for note in notes:
            warnings.warn(note, stacklevel=3)


def _joined(batches: list[Array]) -> Array:
    """A model that predicts for each position gives batches of several lengths. Those are padded with zeros."""
    if len({batch.shape[1:] for batch in batches}) > 1:
        shape = np.max([batch.shape[1:] for batch in batches], axis=0)
        batches = [np.pad(batch, [(0, 0), *((0, more) for more in shape - batch.shape[1:])]) for batch in batches]
    return np.concatenate(batches)
