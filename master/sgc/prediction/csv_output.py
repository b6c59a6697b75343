"""This module writes predictions as the rows of a CSV file. Images get a first column with their files' names."""

from collections.abc import Iterator, Sequence
from pathlib import Path

from sgc.data.dataset import Array
from sgc.data.preprocessing import prediction_cells
from sgc.prediction.ensemble import Ensemble
from sgc.prediction.input_batches import InputBatch


def header(ensemble: Ensemble, batch: InputBatch, predictions: Array) -> list[str]:
    names = prediction_cells.header(ensemble.target, predictions)
    return ["file", *names] if isinstance(batch.samples, list) else names


def rows(ensemble: Ensemble, batch: InputBatch, predictions: Array) -> Iterator[Sequence[str]]:
    columns = prediction_cells.columns(ensemble.target, predictions)
    if isinstance(batch.samples, list):
        root = Path(batch.source)
        files = (str(path.relative_to(root)) if path != root else path.name for path in batch.samples)
        columns.insert(0, list(map(prediction_cells.as_text, files)))
    return zip(*columns, strict=True)
