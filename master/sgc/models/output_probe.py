"""This module runs a model to find the shape of its output, which decides the problem type.

The dry run reports any error.
"""

import math
from contextlib import suppress
from typing import Any

import numpy as np
import torch

from sgc.data.dataset import Array, Samples
from sgc.preparation import problem_types
from sgc.preparation.labels import Labels
from sgc.preparation.problem_types import Output
from sgc_worker.train.batch_loader import Inputs, call, take, take_inputs
from sgc_worker.train.collating import padding, split_batch
from sgc_worker.train.items import unpack_item
from sgc_worker.train.losses import scores_of
from sgc_worker.usercode import building
from sgc_worker.usercode.importer import ReadSource
from sgc_worker.usercode.user_errors import USER_ERRORS
from sgc_worker.wire.protocol import CodeRef

ROWS = 7
_ONLY_RESHAPE = ("Squeeze", "Unsqueeze", "View", "Reshape", "UnsafeView", "Select", "Transpose", "Permute", "Clone")


def of_user_model(architecture: CodeRef, read: ReadSource, samples: Samples) -> Output:
    for training in (False, True):
        with suppress(*USER_ERRORS):
            model = building.build_model(architecture, 0, read).train(training)
            scores = scores_of(call(model, _some_inputs(samples)))
            if scores is None or scores.shape[:1] != (ROWS,):
                break
            return Output(tuple(scores.shape[1:]), _ends_in_probabilities(scores.grad_fn))
    return Output(None)


def _some_inputs(samples: Samples) -> Inputs:
    """Among items, the longest is included, so that the output has a place for each stored target."""
    rows = np.arange(ROWS) % len(samples)
    collation = samples.collation
    if collation is None:
        return take_inputs(samples.inputs, rows)
    rows[: len(collation.longest_rows)] = collation.longest_rows
    collate = collation.function or padding(collation.layout)
    return split_batch(collate([unpack_item(samples.inputs[row]) for row in rows]), collation.layout)[0]


def _ends_in_probabilities(node: Any) -> bool:
    while node and node.name().startswith(_ONLY_RESHAPE):
        node = node.next_functions[0][0]
    return bool(node and node.name().startswith(("Sigmoid", "Softmax")))


def for_custom_loss(name: str, labels: Labels, loss: CodeRef, read: ReadSource) -> Output:
    """Return a built-in model's output size: one number per target or one per class, whichever the loss accepts."""
    for_each = math.prod(labels.shape)
    if labels.floats or not labels.single:
        return Output((for_each,))
    if labels.nature != "classes" and _takes(loss, read, for_each, labels.parts[0], as_floats=True):
        return Output((for_each,))
    classes = problem_types.width_for_classes(name, labels)
    if _takes(loss, read, classes, labels.parts[0], as_floats=False):
        return Output((classes,))
    if _takes(loss, read, for_each, labels.parts[0], as_floats=False):
        return Output((for_each,))
    return Output((classes,))


def _takes(loss: CodeRef, read: ReadSource, width: int, targets: Array, *, as_floats: bool) -> bool:
    with suppress(*USER_ERRORS):
        some = take(targets, np.arange(ROWS) % len(targets))
        building.build_loss(loss, read)(torch.ones(ROWS, width), some.float() if as_floats else some)
        return True
    return False
