"""`best-predictions.json` sets the best model's predictions against the truth, for the report."""

from typing import Literal

from pydantic import BaseModel, NonNegativeInt

from sgc.files.stored import damaged, read_stored, write_stored
from sgc.runs.folder import RunFolder

FORMAT = 1


class Series(BaseModel):
    name: str
    points: list[tuple[float, float]]
    """Each point is an actual value and its prediction, in the target's own units."""


class BestPredictions(BaseModel):
    model: NonNegativeInt
    rows: NonNegativeInt
    """This many of the validation rows were predicted."""
    kind: Literal["classes", "labels", "amounts"]
    names: list[str] = []
    counts: list[list[NonNegativeInt]] = []
    """Each name has a row here. For classes, it counts each predicted class.

    For several labels, it counts the true positives, false negatives, false positives and true negatives.
    """
    series: list[Series] = []


def write_predictions(folder: RunFolder, predictions: BestPredictions) -> None:
    write_stored(folder.predictions, predictions.model_dump(), FORMAT)


def read_predictions(folder: RunFolder) -> BestPredictions:
    found = read_stored(folder.predictions, BestPredictions, FORMAT)
    width = len(found.names) if found.kind == "classes" else 4
    if [len(row) for row in found.counts] != [width] * len(found.names):
        raise damaged(folder.predictions)
    return found
