"""This module chooses the loss and the `Target` from the targets and the model's output.

Two rules always hold.
A label from 0 up is the position of an output.
The user's own model or loss gets its labels unchanged.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from sgc.data.dataset import Array
from sgc.data.preprocessing.labels import Labels
from sgc.data.preprocessing.table_target import Target
from sgc.errors import InputError
from sgc.messages import Setting

CROSS_ENTROPY = "cross-entropy"
BINARY = "binary-cross-entropy"
MSE = "mse"
REGRESSION_LOSSES = {MSE: None, "mae": 1.0, "huber": 0.0, "quantile": 1.0}
"""Each has its `Problem.loss_power` here."""
_MAX_CLASSES = 1_000_000


class Output(NamedTuple):
    """A user's model returns this for one sample. `shape` is None if it returns no tensor with a batch axis."""

    shape: tuple[int, ...] | None
    probabilities: bool = False

    def matches(self, labels: Labels) -> bool:
        return self.shape is not None and math.prod(self.shape) == math.prod(labels.shape)

    def class_axis(self, labels: Labels) -> int | None:
        wanted = () if labels.single else labels.shape
        shape = self.shape or ()
        fitting = (axis for axis in (0, len(shape) - 1) if shape and shape[:axis] + shape[axis + 1 :] == wanted)
        return next((axis + 1 for axis in fitting if shape[axis] > 1), None)


def suitable_loss(labels: Labels, output: Output | None) -> str:
    """Return the loss that suits the data.

    `output` is None for a built-in model, which adapts its width to the task.
    """
    nature = labels.nature
    if output is None:
        return {"classes": CROSS_ENTROPY, "one-hot": CROSS_ENTROPY, "labels": BINARY, "amounts": MSE}[nature]
    if labels.floats:
        if labels.values is not None and output.class_axis(labels):
            return CROSS_ENTROPY
        return MSE
    if not output.matches(labels) or nature == "one-hot":
        return CROSS_ENTROPY
    if nature == "labels" or (labels.single and labels.values is not None and len(labels.values) <= 2):
        return BINARY
    if labels.names:
        return CROSS_ENTROPY
    return MSE


def for_built_in_loss(
    name: str, labels: Labels, loss: str, output: Output | None, *, ignored: int, asked: bool
) -> Target:
    """Return the target for a built-in loss. `asked` is true if the user chose the loss."""
    common: dict[str, Any] = {"shape": labels.shape, "outputs": math.prod(labels.shape), "ignored": ignored}
    if loss in REGRESSION_LOSSES:
        return Target(kind="amounts", **common)
    if loss == BINARY:
        return _for_binary(name, labels, common)
    if labels.single:
        if labels.values is None:
            raise InputError(
                Setting("loss", "cross-entropy") + " needs classes, and the targets have fractions",
                remedy="use " + Setting("loss", "mse"),
            )
        values = labels.values[labels.values != ignored]
        if not len(values):
            raise InputError(f"every label of {name} is {ignored}, which the loss ignores", remedy="label some samples")
        classes = _classes(labels, values, renumber=_renumbers(labels, values, output, asked=asked))
        return Target(kind="classes", form="codes", **common | classes)
    axis = output.class_axis(labels) if output else None
    if axis and labels.values is not None:
        return Target(kind="classes", axis=axis, **common | _classes(labels, _counted(labels.values, ignored)))
    if not labels.floats and labels.nature != "one-hot" and (output is None or output.matches(labels)):
        other = BINARY if labels.nature == "labels" else MSE
        raise InputError(
            Setting("loss", "cross-entropy") + f" needs one class a row, and {name} has several",
            remedy="use " + Setting("loss", other),
        )
    whole = labels.nature == "one-hot" and not labels.floats
    return Target(kind="classes", form="positions" if whole else "kept", **common | _one_hot(labels))


def for_custom_loss(
    labels: Labels, output: Output, *, ignored: int, as_floats: bool, is_regression: bool = False
) -> Target:
    """Return the target for the user's own loss. The shapes decide the task, unless it is a regression loss.

    With `as_floats`, whole-number regression targets reach the loss as floats.
    """
    common: dict[str, Any] = {"shape": labels.shape, "ignored": ignored, "probabilities": output.probabilities}
    common["outputs"] = max(1, math.prod(output.shape or ()))
    if output.matches(labels):
        if labels.nature == "one-hot":
            return Target(kind="classes", **common | _one_hot(labels))
        if is_regression and not output.probabilities and labels.among(0, 1):  # The outputs are no logits.
            return Target(kind="amounts", form="floats", **common)
        if labels.nature == "labels":
            return Target(kind="labels", labels=_names(labels), **common)
        if labels.single and labels.values is not None and labels.values.tolist() in ([0, 1], [-1, 1]):
            two = _classes(labels, labels.values, renumber=True) | {"outputs": 1, "listed": bool(labels.names)}
            return Target(kind="classes", axis=None, **common | two)
        return Target(kind="amounts", form="floats" if as_floats and labels.nature == "amounts" else "kept", **common)
    axis = output.class_axis(labels)
    if axis and output.shape and labels.values is not None:
        classes = _classes(labels, _counted(labels.values, ignored), renumber=labels.spelt_out)
        if max(classes["codes"], default=math.inf) < output.shape[axis - 1]:
            return Target(kind="classes", axis=axis, form="codes" if labels.spelt_out else "kept", **classes | common)
    return Target(kind="other", labels=labels.names or [], listed=bool(labels.names), **common)


def width_for_classes(name: str, labels: Labels) -> int:
    """Return the output width of a built-in model under the user's own loss."""
    assert labels.values is not None
    if labels.spelt_out:
        width = len(labels.values)
    else:
        width = int(labels.values[-1]) + 1
    if width > _MAX_CLASSES:
        raise InputError(
            f"{name} has a label of {width - 1:,}", remedy="number the classes from 0, or use " + Setting("loss", "mse")
        )
    if labels.names:
        return width
    return max(2, width)


def _for_binary(name: str, labels: Labels, common: dict[str, Any]) -> Target:
    values = labels.values
    if labels.single and values is not None and len(values) <= 2:
        classes = _classes(labels, values, renumber=True) | {"outputs": 1}
        return Target(kind="classes", axis=None, form="codes", **common | classes)
    if labels.names or not all(part.min() >= 0 and part.max() <= 1 for part in labels.parts):
        raise InputError(
            Setting("loss", BINARY) + f" needs two classes, or targets from 0 to 1, and {name} has others",
            remedy="use " + Setting("loss", MSE if labels.nature == "amounts" else CROSS_ENTROPY),
        )
    if labels.single:
        return Target(kind="classes", axis=None, labels=["0", "1"], values=[0, 1], codes=[0, 1], **common)
    return Target(kind="labels", labels=_names(labels), **common)


def _counted(values: Array, ignored: int) -> Array:
    return np.asarray(values[(values >= 0) & (values != ignored)])


def _renumbers(labels: Labels, values: Array, output: Output | None, *, asked: bool) -> bool:
    """Return whether the labels must be renumbered, because they cannot be the positions of outputs or never were."""
    if labels.spelt_out or values[0] < 0 or values[-1] >= _MAX_CLASSES:
        return True
    if output:
        return output.shape == (len(values),)
    return not asked and bool(values[-1] > max(100, 2 * len(values)))


def _classes(labels: Labels, values: Array, *, renumber: bool = False) -> dict[str, Any]:
    numbers = [int(value) for value in values.tolist()]
    codes = list(range(len(values))) if renumber else numbers
    return {
        "labels": [labels.names[number] for number in numbers] if labels.names else labels.spell(values),
        "typed_labels": labels.typed(values) if labels.typed else [],
        "values": numbers,
        "codes": codes,
        "listed": bool(labels.names) or labels.spelt_out or codes != numbers,
        "outputs": len(labels.names or ()) or max(2, max(codes, default=0) + 1),
    }


def _names(labels: Labels) -> list[str]:
    return list(labels.columns) or [str(place) for place in range(labels.shape[0])]


def _one_hot(labels: Labels) -> dict[str, Any]:
    return {"labels": _names(labels), "codes": list(range(labels.shape[0])), "listed": bool(labels.columns)}
