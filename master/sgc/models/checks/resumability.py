"""This module checks that a model reaches the same weights wherever its segments end.

A model that does not is refused.
"""

from dataclasses import replace

import torch

from sgc.errors import InputError
from sgc.models.checks.dry_run import SAMPLES
from sgc.models.definition import ModelDefinition
from sgc.scheduling.unit import UnitPlan
from sgc_worker.train.checkpoint import Checkpoint
from sgc_worker.usercode import importer
from sgc_worker.usercode.extra_state import UnserializableStateError
from sgc_worker.usercode.user_errors import USER_ERRORS

_STEPS = 3


def check_resumable(definition: ModelDefinition, unit_plan: UnitPlan) -> None:
    name = definition.named("model")
    unit_plan = replace(unit_plan, batch_size=SAMPLES, steps=_STEPS)
    try:
        with importer.afresh(definition.refs, definition.sources.__getitem__):
            straight = definition.trainer(unit_plan)
            cut = None
            for _ in range(_STEPS):
                straight.step()
            whole = straight.checkpoint()
        for _ in range(_STEPS):
            trainer = definition.trainer(unit_plan, cut)
            trainer.step()
            cut = Checkpoint.unpack(trainer.checkpoint().pack())
    except UnserializableStateError as error:
        raise InputError(name + f": {error.problem}", remedy=error.remedy) from error
    except USER_ERRORS:
        return  # The run marks it when it gets there, and the other models go on.
    assert cut is not None
    for key, tensor in whole.part("model").items():
        other = cut.tensors.get(f"model/{key}")
        if (
            other is None
            or other.shape != tensor.shape
            or not torch.allclose(tensor, other, rtol=1e-5, atol=1e-7, equal_nan=True)
        ):
            raise InputError(
                name + f" gives two results for {key!r} from the same batches and seeds, so workers would disagree",
                remedy="keep its state in buffers, and draw random numbers from torch's global generator",
            )
