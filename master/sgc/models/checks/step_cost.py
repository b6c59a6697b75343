"""This module counts the work in a model's step, and says from that what stacking would save.

The seconds below were fitted on one core of the machine that `docs/reference/benchmarks.md` names.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from sgc.scheduling.config import StackCost
from sgc_worker.stacking.random_draws import EagerDispatchMode, is_random
from sgc_worker.train.trainer import Trainer

_SECONDS_PER_OPERATION = 8e-6
_SECONDS_PER_STEP = 2.5e-4
_SECONDS_PER_PRODUCT = 3e-11
_SECONDS_PER_VALUE = 4e-10
_SECONDS_PER_RANDOM_VALUE = 4e-9
_SECONDS_PER_PARAMETER = 2e-9

_STACKED_DISPATCH = 2.2
"""Python and dispatch take this many times as long for a whole stack as for one model."""
_STACKED_ARITHMETIC = 1.2
"""A stack's tensors fit the caches less well."""
_STACKED_CONVOLUTION = 2.5
"""A stack's convolution is a grouped one, which PyTorch computes more slowly."""
_SECONDS_PER_STACKED_MODEL = 7e-5
_SECONDS_PER_STACKED_DRAW = 2e-5
_SECONDS_TO_SPLIT_A_DRAW = 3e-4
"""A stack draws its random numbers in Python, for one model after another."""

_aten = torch.ops.aten
_MATRIX_PRODUCTS = (_aten.mm.default, _aten.addmm.default, _aten.bmm.default, _aten.baddbmm.default)


class StepCost(NamedTuple):
    seconds: float
    """One model takes this long alone."""
    in_stack: StackCost


def count_step(trainer: Trainer) -> StepCost:
    with _Counter() as counter:
        trainer.backward()
    dispatch = _SECONDS_PER_STEP + counter.operations * _SECONDS_PER_OPERATION
    arithmetic = counter.seconds + sum(each.numel() for each in trainer.parameters) * _SECONDS_PER_PARAMETER
    alone = dispatch + arithmetic + counter.convolution_seconds
    each = _SECONDS_PER_STACKED_MODEL + _STACKED_ARITHMETIC * arithmetic
    each += _SECONDS_PER_STACKED_DRAW * counter.draws
    each += _STACKED_CONVOLUTION * counter.convolution_seconds
    fixed = _STACKED_DISPATCH * dispatch + _SECONDS_TO_SPLIT_A_DRAW * counter.draws
    return StepCost(alone, StackCost(round(fixed / alone, 4), round(each / alone, 4)))


class _Counter(EagerDispatchMode):
    def __init__(self) -> None:
        super().__init__()
        self.operations = 0
        self.draws = 0
        self.seconds = 0.0
        self.convolution_seconds = 0.0

    def __torch_dispatch__(self, operation: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = operation(*args, **(kwargs or {}))
        self.operations += 1
        self.draws += is_random(operation)
        if operation.is_view:
            return result

        outputs = result if isinstance(result, tuple | list) else [result]
        values = sum(each.numel() for each in outputs if isinstance(each, Tensor))
        self.seconds += values * (_SECONDS_PER_RANDOM_VALUE if is_random(operation) else _SECONDS_PER_VALUE)
        if operation in _MATRIX_PRODUCTS:
            self.seconds += values * args[-1].shape[-2] * _SECONDS_PER_PRODUCT
        elif operation is _aten.convolution.default:  # Its backward pass has two more of the same size.
            self.convolution_seconds += 3 * values * args[1][0].numel() * _SECONDS_PER_PRODUCT
        return result
