"""`MutationDetector` notices what a model changes as it runs.

Under data parallelism, each worker would keep such a change to itself.
"""

from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from contextlib import suppress
from types import CellType
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from sgc_worker.train.batch_loader import BatchLoader
from sgc_worker.train.losses import Loss
from sgc_worker.usercode import importer
from sgc_worker.usercode.building import named_tensors
from sgc_worker.usercode.state_scan import SEQUENCES, StateScan, TrackedContainer, is_dense, plain_name, refill
from sgc_worker.wire.protocol import CodeRef
from sgc_worker.wire.tensors import checksum

_Sums = dict[int, tuple[str, Tensor, int]]
"""Each tensor's id maps to its name, the tensor and its checksum."""

_STEPS_AHEAD = (2, 3, 5, 7, 16, 100, 1000, 10**6)
_LONGEST_REPEAT = 1000
_REAL_PASSES = 128


class _Change(NamedTuple):
    """These keys of a container have changed since it was scanned. `now` holds its members after that."""

    owner: Any
    tracked: TrackedContainer
    now: dict[Any, Any]
    keys: list[Any]

    def repeat(self, times: int) -> None:
        """Make the container as it would be had the change been made this many times."""
        container = self.tracked.container
        before = self.tracked.members
        if isinstance(container, SEQUENCES):
            members = list((self.now if times else before).values())
            if len(members) > len(before):
                members += members[len(before) :] * (min(times, _LONGEST_REPEAT) - 1)
            elif times and len(members) == len(before):
                members = [_repeated(*pair, times) for pair in zip(before.values(), members, strict=True)]
            refill(container, members)
            return
        for key in self.keys:
            if not times and key not in before and isinstance(container, dict):
                container.pop(key, None)
            elif key in self.now:
                self._put(key, _repeated(before.get(key), self.now[key], times))

    def _put(self, key: Any, value: Any) -> None:
        container = self.tracked.container
        if isinstance(container, CellType):
            container.cell_contents = value
        elif isinstance(container, dict):
            container[key] = value
        else:
            setattr(self.owner, key, value)


def _repeated(before: Any, now: Any, times: int) -> Any:
    if not times:
        return before
    if type(now) in (int, float) and (before is None or type(before) in (int, float)):
        return now + (now - (before or 0)) * (times - 1)
    return now


def _close(first: Tensor, second: Tensor) -> bool:
    return torch.allclose(first, second, rtol=1e-5, atol=1e-8, equal_nan=True)


class MutationDetector:
    """Create this right after the model is built. It watches every tensor, attribute, closure and global it finds."""

    def __init__(
        self, model: nn.Module, loss: Loss, loader: BatchLoader, refs: Sequence[CodeRef | None], merged: Collection[str]
    ) -> None:
        """`refs` are what those three were built from.

        `merged` names the buffers whose changes the master does merge.
        """
        self._files = importer.namespaces(refs)
        named = named_tensors(model)
        self._merged = {id(named[name]): named[name] for name in merged}
        self._scan_globals()
        self._model_scan = StateScan({"": model, "loss": loss, "augment": loader.augment}, self._globals_scan.paths)
        self._model_sums = self._sums_of((*self._model_scan.tensors.items(), *named.items()))

    def accept_globals(self) -> None:
        """Take the files' global state as it is now, since other models share it."""
        if dict(self._changes(self._globals_scan, self._globals_sums)):
            self._scan_globals()

    def accept(self, tensors: Iterable[Tensor]) -> None:
        """Accept these tensors as they are now, because the worker has just set them."""
        self._model_sums |= self._sums_of((self._model_sums[id(tensor)][0], tensor) for tensor in tensors)

    def changes(self) -> dict[str, Any]:
        """Return each place that has changed, with what is there now."""
        found = (
            *self._changes(self._globals_scan, self._globals_sums),
            *self._changes(self._model_scan, self._model_sums),
        )
        return {plain_name(place): value for place, value in found}

    def has_effect(self, result: Callable[[], Tensor]) -> bool:
        """Tell whether `result` depends on what has changed, as far as a few trials can show.

        The trials set each change back, and then take counters and lists to where many more steps would.
        What cannot be set, such as an iterator, is moved on by more passes.
        """
        changes = [
            _Change(scan.objects[tracked.path], tracked, tracked.now(), keys)
            for scan in (self._globals_scan, self._model_scan)
            for tracked, keys in scan.changed_containers()
        ]
        changes = [change for change in changes if not self._merged.keys() & map(id, change.tracked.members.values())]
        sums = (*self._globals_sums.values(), *self._model_sums.values())
        counters = [(each, each.clone()) for _, each, before in sums if each.numel() == 1 and checksum(each) != before]

        def after(times: int) -> Tensor | None:
            for change in changes:
                change.repeat(times)
            for counter, value in counters:
                counter.data.copy_(value * times)
            with suppress(Exception):  # A list may be too short for a counter that has run ahead.
                return result()
            return None

        is_hidden = any(list(scan.changed_inside()) for scan in (self._globals_scan, self._model_scan))
        trials = [1, 0, *_STEPS_AHEAD]
        if is_hidden:
            trials += [1] * _REAL_PASSES
        found = (each for each in map(after, trials) if each is not None)
        first = next(found, None)
        differs = first is not None and not all(_close(first, each) for each in found)
        for change in changes:
            change.repeat(1)
        return differs

    def _scan_globals(self) -> None:
        self._globals_scan = StateScan(self._files)
        self._globals_sums = self._sums_of(self._globals_scan.tensors.items())

    def _changes(self, scan: StateScan, sums: _Sums) -> Iterator[tuple[str, Any]]:
        yield from ((name, tensor) for name, tensor, before in sums.values() if checksum(tensor) != before)
        for path in scan.changed_inside():
            thing = scan.objects[path]
            yield path, thing.tolist() if isinstance(thing, np.ndarray) else Changed()
        for tracked, keys in scan.changed_containers():
            yield from self._in(tracked, keys, is_attributes=scan.objects[tracked.path] is not tracked.container)

    def _in(self, tracked: TrackedContainer, keys: list[Any], *, is_attributes: bool) -> Iterator[tuple[str, Any]]:
        """A dict's new keys go by the dict's name, since a cache gets other ones in each process."""
        now = tracked.now()
        for key in keys:
            if id(tracked.members.get(key)) in self._merged:
                continue
            if isinstance(key, str) and (is_attributes or key in tracked.members):
                yield tracked.place(key), now.get(key)
            else:
                yield tracked.path, now

    def _sums_of(self, tensors: Iterable[tuple[str, Tensor]]) -> _Sums:
        watched = ((name, each) for name, each in tensors if id(each) not in self._merged and is_dense(each))
        return {id(each): (name, each, checksum(each)) for name, each in watched}


class Changed:
    """This stands for a change that cannot be inspected, such as a generator's. It equals nothing else."""
