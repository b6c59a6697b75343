"""This module scores predictions against the targets in new data.

An error in the targets never stops the prediction.
"""

from collections.abc import Callable

import numpy as np

from sgc.data.cells.column_parser import NUMBERS, Cells
from sgc.data.cells.missing import is_missing
from sgc.data.cells.parsed import Categorical
from sgc.data.dataset import Array, number_labels
from sgc.data.preprocessing.columns.encoders import UNSEEN, matcher
from sgc.data.preprocessing.columns.target_columns import label_words
from sgc.data.preprocessing.table_target import Target
from sgc.errors import InputError
from sgc.prediction.input_batches import InputBatch


class Evaluator:
    def __init__(self, target: Target) -> None:
        self._target = target
        self._position = matcher(target.labels)
        self._metrics = target.accumulator()
        self._baseline = target.accumulator()
        self._rows = 0
        self._with_target = 0
        self._unknown = 0
        self._problem: str | None = None

    def add(self, batch: InputBatch, predictions: Array) -> None:
        self._rows += len(predictions)
        if self._problem or self._target.kind == "other":
            return
        try:
            truth = self._truth(batch)
        except InputError as error:
            self._problem = f"There are no metrics, since {error}"
            return
        if truth is None:
            return
        classes = self._target.kind == "classes"
        if classes:
            rows = (truth >= 0).reshape(len(truth), -1).any(1)
        else:
            rows = ~np.isnan(truth).reshape(len(truth), -1).any(1)
        truth = truth[rows]
        predictions = predictions[rows]
        self._with_target += len(truth)
        if classes:
            self._unknown += int((truth == len(self._target.labels)).sum())
        else:
            truth = truth.reshape(predictions.shape)
        self._metrics.add(predictions, truth)
        self._target.add_baseline(self._baseline, truth)

    def results(self) -> tuple[dict[str, float], dict[str, float], list[str]]:
        """Return the metrics, the baseline's metrics, and notes."""
        if self._problem or not self._with_target:
            return {}, {}, [self._problem] if self._problem else []
        notes = []
        if self._with_target < self._rows:
            notes.append(f"The metrics are of the {self._with_target:,} of {self._rows:,} rows that have a target.")
        if self._unknown:
            notes.append(f"Labels that training never saw count as wrong: {self._unknown:,}.")
        metrics = {name: value for name, value in self._metrics.metrics().items() if np.isfinite(value)}
        return metrics, self._baseline.metrics(), notes

    def _truth(self, batch: InputBatch) -> Array | None:
        target = self._target
        given = batch.targets
        if isinstance(batch.samples, Cells):
            return self._of_table(batch.samples)
        if given is None:
            return None
        if isinstance(batch.samples, list):
            if target.kind != "classes":
                return None
            return np.array([self._of_folder(folder) for folder in given])
        if given.dtype.kind in "US" and given.size == len(given):
            distinct, (codes,) = number_labels(given.reshape(-1))
            return self._of_words(Categorical(distinct, codes))
        if given.dtype.kind not in "fiub" or given[0].size != np.prod(target.shape):
            raise InputError(f"the targets are {given.dtype} of shape {given.shape[1:]}, unlike those in training")
        return self._of_numbers(given.reshape(len(given), *target.shape))

    def _of_table(self, cells: Cells) -> Array | None:
        target = self._target
        indexes = [cells.table.find(name) for name in target.columns]
        if not indexes or None in indexes:
            return None
        if not target.numbers:
            return self._of_words(label_words(cells, indexes[0] or 0), cells.may_be_missing)
        if all(cells.readings(NUMBERS, index or 0).missing.all() for index in indexes):
            return None
        values = np.stack([number.values(cells) for number in target.numbers], axis=1)
        return self._of_numbers(values.reshape(len(values), *target.shape))

    def _of_numbers(self, values: Array) -> Array:
        target = self._target
        if target.kind != "classes":
            return values.astype(np.float64)
        missing = np.isnan(values).reshape(len(values), -1).any(1)
        truth = target.truth(np.nan_to_num(values))
        truth[missing] = -1
        return truth

    def _of_words(self, words: Categorical, is_missing: Callable[[str], bool] = is_missing) -> Array | None:
        if self._target.kind != "classes":
            return None
        places = words.each(self._position, int)
        return np.where(places != UNSEEN, places, np.where(words.each(is_missing), -1, len(self._target.labels)))

    def _of_folder(self, folder: str) -> int:
        """Return the class of the innermost folder that is named after one.

        An image without such a folder has no target.
        """
        for name in reversed(folder.split("/")):
            position = self._position(name)
            if position != UNSEEN:
                return position
        return -1
