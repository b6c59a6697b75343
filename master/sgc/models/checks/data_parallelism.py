"""This module decides how a model's batch may be split into forward passes.

A model whose gradient would not be exact is refused, or gets a warning.
These checks run before training. A worker's mutation check catches what appears only later.
"""

import operator
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import NamedTuple

from torch import nn
from torch.nn.modules.dropout import _DropoutNd

from sgc.errors import InputError
from sgc.messages import Message, listed
from sgc.models.checks import sample_independence
from sgc.models.checks.dry_run import BATCH, DryRun, NeedsSoloError
from sgc.models.checks.mutable_state import MutableState, at_first, examine
from sgc.models.definition import ModelDefinition
from sgc.usercode.running import user_code
from sgc_worker.wire.protocol import CollateSpec, Passes


class Caveat(NamedTuple):
    """A data-parallel step may differ from a plain loop in this way, where `solo` would not."""

    problem: Message
    effect: str = ""

    @property
    def message(self) -> Message:
        if self.effect:
            return self.problem + f"; {self.effect}"
        return self.problem

    def __str__(self) -> str:
        return str(self.message)


@dataclass(frozen=True, kw_only=True)
class SplitAnalysis:
    passes: Passes
    mutable: MutableState
    mixes_samples: bool
    pairs: bool
    """True if every forward pass needs at least two samples."""
    by_chunks: bool
    """True if the result depends on the chunks, as it does with dropout and BatchNorm.

    "Exact" then means equal to one process that runs the same chunks.
    """
    caveats: list[Caveat]
    collate: CollateSpec | None = None


def analyse(definition: ModelDefinition) -> SplitAnalysis:
    """A worker cuts its chunk from the whole collated batch, so that it is padded as in a plain loop.

    Where the batch or the model does not allow that, the worker collates its chunk alone.
    """
    collation = definition.data.train.collation
    if definition.collate and collation and collation.is_sliceable:
        with suppress(InputError):
            return _analyse(replace(definition, collate=definition.collate._replace(whole_batch=True)))
    return _analyse(definition)


def _analyse(definition: ModelDefinition) -> SplitAnalysis:
    dry_run = DryRun(definition)
    with user_code(dry_run.name):
        _refuse_whole_batch_options(dry_run)
        if not any(ref and ref.source for ref in (definition.architecture, definition.loss, definition.augment)):
            return _of_a_built_in(dry_run)
        mutable = examine(dry_run)
        hook = sample_independence.nonlinear_backward(dry_run)
        analysis = _of_user_code(dry_run, mutable)
    if hook:
        analysis.caveats.append(Caveat(hook, "it sees each chunk's sum, and not the batch's mean"))
    return analysis


def _of_a_built_in(dry_run: DryRun) -> SplitAnalysis:
    """Check a built-in model, in which only BatchNorm can matter."""
    mutable = at_first(dry_run)
    has_batch_norm = dry_run.has_batch_norm
    return SplitAnalysis(
        passes=Passes.WHOLE_CHUNK if has_batch_norm else Passes.SHARED,
        mutable=mutable,
        mixes_samples=has_batch_norm,
        pairs=has_batch_norm,
        by_chunks=has_batch_norm,
        caveats=[],
    )


def _of_user_code(dry_run: DryRun, mutable: MutableState) -> SplitAnalysis:
    random_model, random_loss = sample_independence.draws(dry_run)
    drops = any(
        isinstance(module, _DropoutNd) and module.training and module.p > 0 for module in dry_run.model.modules()
    )
    by_sample = sample_independence.is_by_sample(dry_run.forward(BATCH))
    deterministic = sample_independence.without_stochastic_layers(dry_run)
    adds_up = random_loss or (
        sample_independence.require_a_sum(deterministic) and not sample_independence.weighs_classes(deterministic)
    )
    mixes, couples, uneven = _dependencies(deterministic)
    deterministic.move_weights(1)  # A layer that starts at zero hides what comes before it.
    with suppress(InputError):
        if deterministic.total(BATCH).isfinite():
            mixes, couples, uneven = map(operator.or_, (mixes, couples, uneven), _dependencies(deterministic))
    couples = couples or not adds_up
    uneven = uneven and not mutable.later
    caveats = _caveats(dry_run, mutable, mixes=mixes, couples=couples, uneven=uneven)
    whole = mixes or couples or uneven or dry_run.has_batch_norm
    pairs = whole or sample_independence.needs_pairs(dry_run)
    draws = random_model or random_loss or drops or _collates_at_random(dry_run)
    apart = draws or not dry_run.built.loader.can_slice or pairs or mutable.statistics or not by_sample
    passes = Passes.SHARED
    if whole:
        passes = Passes.WHOLE_CHUNK
    elif apart:
        passes = Passes.PER_CHUNK
    return SplitAnalysis(
        passes=passes,
        mutable=mutable,
        mixes_samples=mixes or dry_run.has_batch_norm,
        pairs=pairs,
        by_chunks=draws or mixes or dry_run.has_batch_norm,
        caveats=caveats,
        collate=dry_run.definition.collate,
    )


def _collates_at_random(dry_run: DryRun) -> bool:
    """Tell whether each chunk draws the random numbers of its own `collate_fn` or augmentation."""
    collation = dry_run.definition.data.train.collation
    if collation is None or dry_run.built.loader.can_slice:
        return False
    return collation.is_random or dry_run.definition.augment is not None


def _caveats(dry_run: DryRun, mutable: MutableState, *, mixes: bool, couples: bool, uneven: bool) -> list[Caveat]:
    model = dry_run.name
    caveats = []
    if (mixes or couples or uneven) and not dry_run.built.loader.can_slice:
        problem = model + " depends on the other samples of a batch, as it does if it counts their padding"
        caveats.append(Caveat(problem, "each chunk is collated alone, so the weights depend on the scheme's chunks"))
    elif mixes:
        caveats.append(Caveat(model + " mixes the samples of a batch, so its gradient depends on the scheme's chunks"))
    elif couples or uneven:
        what = "a gradient that is not the sum of its samples' gradients"
        if couples:
            what = "a term over the whole batch, which each chunk computes for itself"
        effect = "so the weights depend on the scheme and the number of workers"
        caveats.append(Caveat(model + " with " + dry_run.loss_name + f" has {what}, {effect}"))
    if mutable.by_the_data:
        problem = model + f" changes the buffer {mutable.by_the_data[0]!r} as it runs"
        caveats.append(Caveat(problem, "each step applies the chunks' mean change"))
    if mutable.idle:
        problem = model + f" changes {listed(mutable.idle, 3)} as it runs"
        caveats.append(Caveat(problem, "no effect on its result was found, and each worker keeps a copy of its own"))
    if mutable.later:
        problem = model + f" may change {mutable.later[0]!r} once its weights have moved"
        caveats.append(Caveat(problem + ", and a data-parallel step then stops it"))
    return caveats


def _dependencies(deterministic: DryRun) -> tuple[bool, bool, bool]:
    """Find out whether samples depend on each other in the output, in the loss, or in the gradient."""
    return (
        sample_independence.mixes_samples(deterministic),
        sample_independence.couples_samples(deterministic),
        not sample_independence.gradient_adds_up(deterministic),
    )


def _refuse_whole_batch_options(dry_run: DryRun) -> None:
    for name, module in dry_run.model.named_modules():
        for option in ("max_norm", "scale_grad_by_freq"):
            if isinstance(module, nn.Embedding | nn.EmbeddingBag) and getattr(module, option):
                layer = dry_run.name + f": {type(module).__name__} {name!r}"
                raise NeedsSoloError(layer + f" has {option}, which depends on the whole batch at once", "turn it off")
