"""How a model's batch may be split into forward passes. What cannot be made exact that way is refused or warned of.

This is the early warning. What shows only later, a worker's `Guard` stops.
"""

import operator
from contextlib import suppress
from dataclasses import dataclass

from torch import nn
from torch.nn.modules.dropout import _DropoutNd

from sgc.errors import InputError
from sgc.models import coupling
from sgc.models.blame import blaming
from sgc.models.kits import Kit
from sgc.models.memory import Memory, at_first, examine
from sgc.models.trial import BATCH, Trial
from sgc_worker.protocol import Passes


@dataclass(frozen=True, kw_only=True)
class Findings:
    passes: Passes
    memory: Memory
    mixes_samples: bool
    pairs: bool
    """No pass may have just one sample."""
    by_chunks: bool
    """Exact means the same chunks in one process, as it does for dropout and BatchNorm."""
    notes: list[str]
    """Each says how a split step may differ from a plain loop, where `solo` would not."""


def try_out(kit: Kit, seed: int) -> Findings:
    trial = Trial(kit, seed)
    with blaming(trial.name):
        _refuse_whole_batch_options(trial)
        if not any(ref and ref.source for ref in (kit.architecture, kit.loss, kit.augment)):
            return _of_a_built_in(trial)
        memory = examine(trial)
        coupling.require_a_linear_backward(trial)
        return _findings(trial, memory)


def _of_a_built_in(trial: Trial) -> Findings:
    """BatchNorm is all that there is to find."""
    memory, normalises = at_first(trial), trial.normalises
    return Findings(
        passes=Passes.WHOLE_CHUNK if normalises else Passes.SHARED,
        memory=memory,
        mixes_samples=normalises,
        pairs=normalises,
        by_chunks=normalises,
        notes=[],
    )


def _findings(trial: Trial, memory: Memory) -> Findings:
    random_model, random_loss = coupling.draws(trial)
    drops = any(isinstance(each, _DropoutNd) and each.training and each.p > 0 for each in trial.model.modules())
    by_sample, calm = coupling.is_by_sample(trial.forward(BATCH)), coupling.calmed(trial)
    adds_up = random_loss or (coupling.require_a_sum(calm) and not coupling.weighs_classes(calm))
    mixes, couples, uneven = _ties(calm)
    calm.move_weights(1)  # A layer that starts at zero hides what comes before it.
    with suppress(InputError):
        if calm.total(BATCH).isfinite():
            mixes, couples, uneven = map(operator.or_, (mixes, couples, uneven), _ties(calm))
    couples, uneven = couples or not adds_up, uneven and not memory.later
    notes = []
    if mixes:
        notes.append(f"{trial.name} mixes the samples of a batch, so its gradient depends on the scheme's chunks.")
    elif couples or uneven:
        what = "a term over the whole batch, which each chunk computes for itself"
        what = what if couples else "a gradient that is not the sum of its samples' gradients"
        notes.append(
            f"{trial.name} with {trial.loss_name} has {what}, so the weights depend on the scheme and the number "
            "of workers."
        )
    for name in memory.by_the_data[:1]:
        notes.append(f"{trial.name} moves the buffer {name!r} as it runs; each step applies the chunks' mean move.")
    for name in memory.later[:1]:
        notes.append(f"{trial.name} may change {name!r} once its weights have moved, and a split step then stops it.")
    whole = mixes or couples or uneven or trial.normalises
    pairs = whole or coupling.needs_pairs(trial)
    draws = random_model or random_loss or drops
    apart = draws or pairs or memory.statistics or not by_sample
    return Findings(
        passes=Passes.WHOLE_CHUNK if whole else Passes.PER_CHUNK if apart else Passes.SHARED,
        memory=memory,
        mixes_samples=mixes or trial.normalises,
        pairs=pairs,
        by_chunks=draws or mixes or trial.normalises,
        notes=notes,
    )


def _ties(calm: Trial) -> tuple[bool, bool, bool]:
    """Whether samples depend on each other in the output, in the loss, and in the gradient."""
    return coupling.mixes_samples(calm), coupling.couples_samples(calm), not coupling.gradient_adds_up(calm)


def _refuse_whole_batch_options(trial: Trial) -> None:
    for name, module in trial.model.named_modules():
        for option in ("max_norm", "scale_grad_by_freq"):
            if isinstance(module, nn.Embedding | nn.EmbeddingBag) and getattr(module, option):
                raise InputError(
                    f"{trial.name}: {type(module).__name__} {name!r} has {option}, which depends on the whole batch "
                    "at once; turn it off, or use --scheme solo"
                )
