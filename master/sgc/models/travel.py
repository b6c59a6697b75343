"""Whether a model ends at the same weights wherever its legs are cut. One that does not is refused."""

from dataclasses import replace

import torch

from sgc.errors import InputError
from sgc.models.entrants import Entrant
from sgc.models.trial import SAMPLES
from sgc_worker import sources
from sgc_worker.blame import USER_ERRORS
from sgc_worker.carried import CannotTravelError
from sgc_worker.states import State

_STEPS = 3


def try_legs(entrant: Entrant) -> None:
    name = f"--model {entrant.recipe.settings.model}"
    entrant = replace(entrant, course=replace(entrant.course, batch_size=SAMPLES, steps=_STEPS))
    try:
        with sources.afresh(entrant.recipe.refs, entrant.recipe.sources.__getitem__):
            straight, cut = entrant.learner(), None
            for _ in range(_STEPS):
                straight.step()
            whole = straight.state()
        for _ in range(_STEPS):
            learner = entrant.learner(cut)
            learner.step()
            cut = State.unpack(learner.state().pack())
    except CannotTravelError as error:
        raise InputError(f"{name}: {error}") from error
    except USER_ERRORS:
        return  # The run marks it when it gets there, and the other models go on.
    assert cut is not None
    for key, tensor in whole.part("model").items():
        if (
            (other := cut.tensors.get(f"model/{key}")) is None
            or other.shape != tensor.shape
            or not torch.allclose(tensor, other, rtol=1e-5, atol=1e-7, equal_nan=True)
        ):
            raise InputError(
                f"{name} gives two results for {key!r} from the same batches and seeds, so workers would disagree; "
                "keep its state in buffers, and draw random numbers from torch's global generator"
            )
