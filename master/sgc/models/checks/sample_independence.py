"""This module checks that the gradient of a batch is the sum of its parts' gradients.

All checks run in training mode.
"""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils import _pytree

from sgc.errors import InputError
from sgc.messages import Message
from sgc.models.checks.dry_run import BATCH, FIRST_PART, OTHER_BATCH, SAMPLES, DryRun, NeedsSoloError, close
from sgc_worker.train.batch_loader import take
from sgc_worker.train.losses import scores_of
from sgc_worker.train.seeds import generator_states, seed_generators
from sgc_worker.train.validator import disable_stochastic_layers
from sgc_worker.usercode.building import hooks_of
from sgc_worker.usercode.user_errors import USER_ERRORS

_LossAndWeight = tuple[Tensor, Tensor | float]
_CUTS = (slice(FIRST_PART), slice(FIRST_PART, None))
_LARGE = 2.0**16
_ABOUT_A_MEAN = 1 / 8
"""Both factors are powers of two. Scaling by those is exact, so a linear backward pass gives the same bits."""
_MOST_LABELS_READ = 2**20
_MOST_CLASSES = 256


def draws(dry_run: DryRun) -> tuple[bool, bool]:
    """Return whether the model draws random numbers, and whether the loss does."""
    seed_generators(0)
    untouched = generator_states()
    output = dry_run.forward(BATCH)
    after_model = generator_states()
    dry_run.loss(output, BATCH)
    return after_model != untouched, generator_states() != after_model


def is_by_sample(part: object) -> bool:
    return isinstance(part, Tensor) and part.shape[:1] == (SAMPLES,)


def needs_pairs(dry_run: DryRun) -> bool:
    """Return whether a pass needs two samples. A model that calls `squeeze` loses the batch axis of a single sample."""
    try:
        output = dry_run.forward([0])
        scores = scores_of(output)
        dry_run.loss(output, [0])
    except InputError:
        return True
    return scores is not None and scores.shape[:1] != (1,) and is_by_sample(scores_of(dry_run.forward(BATCH)))


def mixes_samples(dry_run: DryRun) -> bool:
    """Return whether one sample's output depends on the other samples."""
    collation = dry_run.definition.data.train.collation
    if collation and not collation.keeps_order:
        return False  # Nothing says which output is a sample's. The checks on sums need no order.
    outputs = dry_run.forward(BATCH), dry_run.forward([*BATCH[:FIRST_PART], *OTHER_BATCH[FIRST_PART:]])
    ours, theirs = ([*filter(is_by_sample, [scores_of(output), *_pytree.tree_leaves(output)])] for output in outputs)
    return not all(close(a[:FIRST_PART], b[:FIRST_PART]) for a, b in zip(ours, theirs, strict=False))


def _crossings() -> tuple[list[list[int]], list[list[int]]]:
    """Return two batches, and the same two batches with their second parts swapped."""
    first, second = (BATCH[cut] for cut in _CUTS)
    other_first, other_second = (OTHER_BATCH[cut] for cut in _CUTS)
    straight = [[*first, *second], [*other_first, *other_second]]
    crossed = [[*first, *other_second], [*other_first, *second]]
    return straight, crossed


def couples_samples(dry_run: DryRun) -> bool:
    """Return whether swapping one part of a batch changes the loss by an amount that depends on the other part.

    All four batches have the same size and seed, so dropout treats them alike.
    """
    straight, crossed = (sum(dry_run.total(batch).double() for batch in side) for side in _crossings())
    return not close(straight, crossed, 1e-5 if _is_float32(dry_run) else 1e-2)


def gradient_adds_up(dry_run: DryRun) -> bool:
    """Return whether the parts' gradients add up to the batch's gradient.

    They do not if the batch's length or order matters, or if the backward pass mixes samples.
    Random numbers depend on the length too, so a model that draws them is checked on batches of one size.
    """
    sides = _crossings() if any(draws(dry_run)) else ([BATCH], [BATCH[cut] for cut in _CUTS])
    try:
        one, other = (sum(_gradient(dry_run, batch) for batch in side) for side in sides)
    except InputError:  # The run marks a model that fails.
        return True
    return _agree(dry_run, torch.as_tensor(one), torch.as_tensor(other))


def _gradient(dry_run: DryRun, batch: Sequence[int], factor: float = 1.0) -> Tensor:
    return dry_run.gradient(dry_run.total(batch) * factor) / factor


def _agree(dry_run: DryRun, one: Tensor, other: Tensor) -> bool:
    """Return whether two gradients agree within bfloat16 rounding.

    Each parameter counts, unless its gradient is near zero.
    """
    if not (one + other).isfinite().all():
        return True
    sizes = [parameter.numel() for parameter in dry_run.trainable.values()]
    noise = 1e-3 * one.norm()
    parts = zip(one.split(sizes), other.split(sizes), strict=True)
    return close(one, other, 2e-2) and all(close(a, b, 0.2) or (a - b).norm() <= noise for a, b in parts)


def require_a_sum(dry_run: DryRun) -> bool:
    """Refuse a loss that is not a sum over samples.

    Return False if it is one only when the model sees the whole batch.
    """
    output = dry_run.forward(BATCH)
    whole = dry_run.loss(output, BATCH)
    by_output = None
    by_batch = None
    with suppress(InputError):
        part_losses = [dry_run.loss(_part_of(output, cut), BATCH, cut) for cut in _CUTS]
        by_output = _adds_up(whole, part_losses, 1e-4 if whole[0].element_size() >= 4 else 2e-2)
    if not is_by_sample(output) and not any(draws(dry_run)):
        part_losses = [dry_run.loss(dry_run.forward(BATCH[cut]), BATCH[cut]) for cut in _CUTS]
        by_batch = _adds_up(whole, part_losses, 1e-4 if _is_float32(dry_run) else 1e-2)
    all_cut = all(is_by_sample(leaf) for leaf in _pytree.tree_leaves(output) if isinstance(leaf, Tensor))
    if not (by_output or by_batch) and (by_batch is False or (all_cut and by_output is False) or is_by_sample(output)):
        raise NeedsSoloError(
            dry_run.loss_name + " does not add up over the parts of a batch, so no split of it is exact",
            "return a sum over samples (reduction='sum') and their total weight, not a mean",
        )
    return by_batch is not False


def weighs_classes(dry_run: DryRun) -> bool:
    """Return whether the loss is a mean that weights or ignores some class.

    The dry run's samples may lack that class.
    """
    targets = dry_run.definition.data.train.targets
    output = dry_run.forward(BATCH)
    if targets.ndim != 1 or targets.dtype.kind not in "iu" or not is_by_sample(output) or any(draws(dry_run)):
        return False
    _, firsts = np.unique(targets[:_MOST_LABELS_READ], return_index=True)
    rows = firsts[:_MOST_CLASSES].repeat(2)
    scores = output.detach()[np.arange(len(rows)) % SAMPLES]
    labels = take(targets, rows)
    with suppress(*USER_ERRORS):
        pairs = zip(scores.split(2), labels.split(2), strict=True)
        whole, *parts = (dry_run.built.loss(*each) for each in ((scores, labels), *pairs))
        return not _adds_up(whole, parts, 1e-4 if output.element_size() >= 4 else 1e-2)
    return False


def without_stochastic_layers(dry_run: DryRun) -> DryRun:
    """Return a copy of the model without dropout and BatchNorm, whose effects are already known."""
    twin = DryRun(dry_run.definition, widens_output=True)
    disable_stochastic_layers(twin.model)
    return twin


def nonlinear_backward(dry_run: DryRun) -> Message | None:
    """Refuse a backward pass that is not linear in the loss. Describe one that is so only for larger gradients.

    A worker differentiates the summed loss of its part, whereas a plain loop differentiates the batch's mean.
    """
    hooked = [
        name
        for name, parameter in dry_run.trainable.items()
        for register, hook in hooks_of(parameter)
        if register != "register_hook" or not _is_linear(hook, parameter)
    ]
    modules = [f" in {name!r}" for name, module in dry_run.model.named_modules() if module._backward_hooks]
    culprit = dry_run.name + f" has a hook or a function{''.join(modules[:1])}"
    if hooked:
        culprit = dry_run.name + f": {hooked[0]!r} has a hook"
    of_mean, of_sum, of_large = (_gradient(dry_run, BATCH, factor) for factor in (_ABOUT_A_MEAN, 1.0, _LARGE))
    is_active = not _agree(dry_run, of_mean, of_sum)
    if hooked:
        is_active = not (close(of_mean, of_sum) and gradient_adds_up(without_stochastic_layers(dry_run)))
    if is_active:
        effect = "and a data-parallel step would show it a chunk's sum in place of the batch's mean"
        raise NeedsSoloError(culprit + f" that changes its gradient, {effect}", "remove it")
    if hooked or not _agree(dry_run, of_sum, of_large):
        return culprit + " that may change a large gradient"
    return None


def _is_linear(hook: Any, parameter: Tensor) -> bool:
    def after(gradient: Tensor) -> Tensor:
        gradient = gradient.clone()
        changed = hook(gradient)
        if changed is None:
            return gradient
        return torch.as_tensor(changed)

    first, second = torch.randn(2, *parameter.shape, generator=torch.Generator().manual_seed(0)) * _LARGE
    return close(after(first + 2 * second), after(first) + 2 * after(second))


def _part_of(output: Any, cut: slice) -> Any:
    return _pytree.tree_map(lambda each: each[cut] if is_by_sample(each) else each, output)


def _adds_up(whole: _LossAndWeight, parts: Sequence[_LossAndWeight], tolerance: float = 1e-4) -> bool:
    return all(close(whole[index], sum(part[index] for part in parts), tolerance) for index in (0, 1))


def _is_float32(dry_run: DryRun) -> bool:
    """Under autocast the weights are float32, and the output is not."""
    tensors = [*dry_run.initial.values(), dry_run.total(BATCH)]
    all_wide = all(each.element_size() >= 4 for each in tensors if each.is_floating_point())
    return all_wide and not dry_run.has_narrow_output
