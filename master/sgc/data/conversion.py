"""These functions turn the caller's tensors, lists and series into arrays."""

import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np

from sgc.data import multi_input
from sgc.data.dataset import Array
from sgc.errors import InputError


def as_inputs(name: str, inputs: Any) -> Array:
    """Take one array, or several in a tuple or a mapping."""
    if isinstance(inputs, tuple) and inputs and all(hasattr(each, "shape") for each in inputs):
        inputs = {str(place): each for place, each in enumerate(inputs)}
    if isinstance(inputs, Mapping):
        return multi_input.pack_inputs(name, {str(key): as_array(name, inputs[key]) for key in sorted(inputs, key=str)})
    return as_array(name, inputs)


def as_array(name: str, values: Any) -> Array:
    try:
        if hasattr(values, "detach"):
            values = values.detach().cpu()
            if values.is_floating_point() and values.element_size() < 4:
                values = values.float()
            values = values.numpy()
        array = np.asarray(values)
        if array.dtype.kind == "O":
            return np.asarray(array.tolist())
        return array
    except (ValueError, TypeError, RuntimeError):
        raise InputError(
            f"{name} holds samples of different shapes, or no arrays", remedy="pad them to one shape"
        ) from None


def as_targets(name: str, values: Any) -> Array:
    """Keep labels as objects where NumPy would change them: a number among words, or a huge integer among others."""
    array = as_array(name, values)
    if array.ndim != 1 or array.dtype.kind not in "Uf" or str(getattr(values, "dtype", "object")) != "object":
        return array
    labels = list(values)
    kinds = set(map(type, labels))
    if array.dtype.kind == "U":
        is_changed = not all(issubclass(kind, str) for kind in kinds)
    else:
        is_changed = all(issubclass(kind, numbers.Integral) for kind in kinds)
    return np.array(labels, object) if is_changed else array


def differ_in_shape(samples: Any) -> bool:
    """Tell whether this is a list of sequences that have several lengths."""
    if not (isinstance(samples, list) or (getattr(samples, "dtype", None) == "O" and np.ndim(samples) == 1)):
        return False
    if not all(isinstance(each, list) or getattr(each, "ndim", 0) for each in samples):
        return False
    return len({tuple(getattr(each, "shape", [len(each)])) for each in samples}) > 1
