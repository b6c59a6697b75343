"""These functions spell predictions as the cells of a CSV file."""

import re

import numpy as np

from sgc.data.dataset import Array
from sgc.data.preprocessing.target_coding import TargetCoding

_FORMULA = re.compile(r"[\t\r\n]|\s*[=+\-@\uff1d\uff0b\uff0d\uff20].", re.DOTALL)
_NUMBER = re.compile(r"[+-]?[0-9]*\.?[0-9]+(\.|[eE][+-]?[0-9]+|%)?")
Cells = list[str]


def as_text(cell: str) -> str:
    """Return a cell that a spreadsheet shows as text. Without the apostrophe, it would evaluate a cell such as =1+1."""
    if _FORMULA.match(cell) and not _NUMBER.fullmatch(cell):
        return f"'{cell}"
    return cell


def header(target: TargetCoding, predictions: Array) -> list[str]:
    if target.kind in ("classes", "labels"):
        return ["prediction", *(f"probability_{label}" for label in target.labels if predictions.ndim == 2)]
    width = predictions[0].size
    if width == 1:
        return ["prediction"]
    return [f"prediction_{name}" for name in (target.columns if len(target.columns) == width else range(width))]


def columns(target: TargetCoding, predictions: Array) -> list[Cells]:
    """Return the cells under each name of the header."""
    chosen = target.choose(predictions).reshape(len(predictions), -1)
    labels = np.array(target.labels, object)
    if target.kind not in ("classes", "labels"):
        return [[f"{value:.12g}" for value in column] for column in chosen.T.tolist()]
    if predictions.ndim > 2:
        if target.kind == "classes":
            words = labels[chosen]
        else:
            words = chosen.astype(int).astype(str)
        return [[as_text(" ".join(row)) for row in words]]
    if target.kind == "classes":
        first = np.array(list(map(as_text, target.labels)), object)[chosen[:, 0]].tolist()
    else:
        first = [as_text(";".join(labels[row])) for row in chosen]
    return [first, *([f"{value:.7g}" for value in column] for column in predictions.T.tolist())]
