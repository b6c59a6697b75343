"""This module runs a model to find the shape of its output, which decides the problem type.

The dry run reports any error.
"""

import math
from contextlib import suppress
from typing import Any

import numpy as np
import torch

from sgc.data.dataset import Array, Samples
from sgc.data.preprocessing import problem_types
from sgc.data.preprocessing.labels import Labels
from sgc.data.preprocessing.loss_probe import LossProbe, some_targets, with_noise
from sgc.data.preprocessing.problem_types import Output
from sgc_worker.train.batch_loader import Inputs, call, take_inputs
from sgc_worker.train.collating import padding, split_batch, unpack_item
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


def for_custom_loss(name: str, labels: Labels, loss: LossProbe) -> Output:
    """Return a built-in model's output size: one number per target or one per class, whichever the loss accepts."""
    for_each = math.prod(labels.shape)
    targets = labels.parts[0]
    if labels.values is None or not labels.single or loss.power((for_each,), targets) is not None:
        return Output((for_each,))
    if (labels.floats or labels.nature != "classes") and _takes(loss, for_each, targets, as_classes=False):
        return Output((for_each,))
    classes = problem_types.width_for_classes(name, labels)
    if _takes(loss, classes, targets, as_classes=True):
        return Output((classes,))
    if labels.floats or _takes(loss, for_each, targets, as_classes=False):
        return Output((for_each,))
    return Output((classes,))


def _takes(loss: LossProbe, width: int, targets: Array, *, as_classes: bool) -> bool:
    """The rows differ in number from the outputs, so that broadcasting cannot take the one for the other."""
    some = some_targets(targets, ROWS + (width == ROWS))
    output = with_noise(torch.ones(len(some), width))
    if not as_classes:
        some = some.float()
    return loss.fitted_to(output, some, are_whole=as_classes) is not None
