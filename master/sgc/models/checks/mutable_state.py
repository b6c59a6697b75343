"""This module finds the state that a model keeps between passes, and whether a data-parallel step can handle it."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.modules.batchnorm import _BatchNorm, _NormBase

from sgc.errors import InputError
from sgc.models.checks.dry_run import BATCH, FIRST_PART, OTHER_BATCH, DryRun, NeedsSoloError, close
from sgc_worker.usercode import importer
from sgc_worker.usercode.building import named_tensors
from sgc_worker.usercode.mutation_check import Changed, MutationDetector
from sgc_worker.usercode.state_scan import SEQUENCES
from sgc_worker.wire.tensor_trees import SCALARS
from sgc_worker.wire.tensors import checksum

_GROWN = 50
"""The weights are multiplied by this factor, so that a clamp which is inactive at first takes effect."""


@dataclass
class MutableState:
    statistics: list[str] = field(default_factory=list)
    counters: dict[str, int] = field(default_factory=dict)
    """This says how much each counter rises in one step."""
    values: int = 0
    """This is the number of values in both kinds together."""
    by_the_data: list[str] = field(default_factory=list)
    """These running statistics depend on the batch's samples or on its size. BatchNorm's statistics are not listed."""
    harmless: list[str] = field(default_factory=list)
    idle: list[str] = field(default_factory=list)
    """This state remembers earlier passes, as a counter does, and no effect of it could be found."""
    later: list[str] = field(default_factory=list)
    """This state changes only after the weights have grown, and it cannot be merged."""

    @property
    def merged(self) -> list[str]:
        return [*self.statistics, *self.counters]


def at_first(dry_run: DryRun) -> MutableState:
    """Examine only the parameters and buffers, at the initial weights."""
    mutable = MutableState()
    for name in _sort_out(dry_run, _moved(dry_run, BATCH, _tracked(dry_run)), mutable):
        raise _refusal(dry_run, name)
    return mutable


def examine(dry_run: DryRun) -> MutableState:
    mutable = at_first(dry_run)
    twin = DryRun(dry_run.definition)
    for factor in (1, _GROWN):
        twin.move_weights(factor)
        with suppress(InputError):  # It need not work with such weights.
            mutable.later += _sort_out(twin, _moved(twin, BATCH), mutable)
    mutable.by_the_data = _moved_by_the_data(twin, mutable.statistics)
    loss, fresh, _ = _after(dry_run, [BATCH], mutable.merged)
    other_loss, used, has_effect = _after(dry_run, [OTHER_BATCH, BATCH], mutable.merged)
    mutable.harmless = list(fresh | used)
    mutable.idle = [place for place in mutable.harmless if not _alike(fresh.get(place), used.get(place))]
    if (mutable.idle and has_effect) or not close(loss, other_loss):
        for place in mutable.idle or mutable.harmless:
            raise _refusal(dry_run, place)
        raise InputError(
            dry_run.name + " gives two results for the same batch and seed, so workers would disagree",
            remedy="keep its state in buffers, and draw random numbers from torch's global generator",
        )
    return mutable


def _refusal(dry_run: DryRun, name: str) -> InputError:
    return NeedsSoloError(dry_run.name + f" changes {name!r} as it runs, which cannot be merged", "keep it fixed")


def _moved_by_the_data(twin: DryRun, statistics: Sequence[str]) -> list[str]:
    known = _tracked(twin, _NormBase)
    found = []
    custom = [name for name in statistics if name not in known]
    if custom:
        for factor in (1, _GROWN):
            twin.move_weights(factor)
            with suppress(InputError):
                first, *others = (_moved(twin, batch, custom) for batch in (BATCH, OTHER_BATCH, BATCH[:FIRST_PART]))
                found += [name for name in custom if not all(close(first[name], other[name], 1e-7) for other in others)]
    return list(dict.fromkeys(found))


def _tracked(dry_run: DryRun, kind: type[nn.Module] = _BatchNorm) -> list[str]:
    return [
        f"{path}.{name}".lstrip(".")
        for path, module in dry_run.model.named_modules()
        if isinstance(module, kind) and module.training
        for name, _ in module.named_buffers()
    ]


def _moved(dry_run: DryRun, batch: Sequence[int], anyway: Sequence[str] = ()) -> dict[str, Tensor]:
    """Return the parameters and buffers that a forward pass changes, with their new values."""
    before = dry_run.initial | dict(dry_run.model.named_parameters())
    sums = {name: checksum(each) for name, each in before.items() if name in dry_run.initial}
    total = dry_run.total(batch)
    if total.isfinite():
        dry_run.backward(total)
    now = named_tensors(dry_run.model)
    moved = [name for name in sums if name in now and (name in anyway or checksum(now[name]) != sums[name])]
    return {name: now[name].detach().clone() for name in moved}


def _sort_out(dry_run: DryRun, moved: Mapping[str, Tensor], mutable: MutableState) -> list[str]:
    """Add the tensors that can be merged to `mutable`, and return the others."""
    parameters = dict(dry_run.model.named_parameters())
    others = []
    for name, tensor in moved.items():
        old = dry_run.initial[name]
        if name in mutable.merged:
            continue
        if name.endswith("num_batches_tracked"):
            mutable.counters[name] = max(1, int(tensor - old))
        elif name not in parameters and tensor.is_floating_point() and old.shape == tensor.shape:
            mutable.statistics.append(name)
        else:
            others.append(name)
            continue
        mutable.values += old.numel()
    return others


class _Passes(NamedTuple):
    loss: Tensor
    """This is the loss of the last pass."""
    changes: dict[str, Any]
    has_effect: bool


def _after(dry_run: DryRun, batches: Sequence[Sequence[int]], merged: Sequence[str]) -> _Passes:
    """Run the passes on a fresh model."""
    definition = dry_run.definition
    with importer.afresh(definition.refs, definition.sources.__getitem__):
        fresh = DryRun(definition)
        detector = MutationDetector(
            fresh.model,
            fresh.built.loss,
            fresh.built.loader,
            (definition.architecture, definition.loss, definition.augment),
            merged,
        )
        for batch in batches:
            fresh.take()
            total = fresh.total(batch)
            fresh.backward(total)
        changes = {place: _copy(now) for place, now in detector.changes().items()}

        def result() -> Tensor:
            again = fresh.total(BATCH)
            return torch.cat([again.detach().reshape(1), fresh.gradient(again)])

        return _Passes(total, changes, bool(changes and batches[1:]) and detector.has_effect(result))


def _copy(value: Any) -> Any:
    return value.detach().clone() if isinstance(value, Tensor) else value


def _alike(first: Any, second: Any) -> bool:
    """Compare two values. Other objects, such as distributions, count as equal: the loss shows if they matter."""
    if type(first).__qualname__ != type(second).__qualname__ or isinstance(first, Changed):
        return False
    if isinstance(first, Tensor):
        return close(first.to_dense().nan_to_num(), second.to_dense().nan_to_num(), 1e-6)
    if isinstance(first, Mapping):
        return len(first) == len(second) and all(map(_alike, first.values(), second.values()))
    if isinstance(first, (tuple, *SEQUENCES)):
        return len(first) == len(second) and all(map(_alike, first, second))
    if isinstance(first, (*SCALARS, np.generic)):
        return bool(first == second)
    return True
