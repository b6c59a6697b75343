"""Notices what a model changes as it runs. Under a split, each worker would keep such a change to itself."""

from collections.abc import Collection, Iterable, Iterator, Sequence
from typing import Any

import numpy as np
from torch import Tensor, nn

from sgc_worker import sources
from sgc_worker.building import named_tensors
from sgc_worker.feed import Feed
from sgc_worker.losses import Loss
from sgc_worker.protocol import CodeRef
from sgc_worker.survey import Holder, Survey, is_dense, plain_name
from sgc_worker.tensors import checksum

_Sums = dict[int, tuple[str, Tensor, int]]
"""By a tensor's id: its name, itself and its checksum."""


class Guard:
    """Make it right after the model is built. It watches every tensor, attribute, closure and global that it finds."""

    def __init__(
        self, model: nn.Module, loss: Loss, feed: Feed, refs: Sequence[CodeRef | None], merged: Collection[str]
    ) -> None:
        """`refs` are what those three were built from. `merged` names the buffers whose changes do travel."""
        self._files, named = sources.namespaces(refs), named_tensors(model)
        self._merged = {id(named[name]): named[name] for name in merged}
        self._survey_globals()
        self._own = Survey({"": model, "loss": loss, "augment": feed.augment}, self._shared.paths)
        self._own_sums = self._sums_of((*self._own.tensors.items(), *named.items()))

    def accept_globals(self) -> None:
        """Take the files' global state as it is now, since other models share it."""
        if dict(self._changes(self._shared, self._shared_sums)):
            self._survey_globals()

    def accept(self, tensors: Iterable[Tensor]) -> None:
        """These were just set, and not by the model."""
        self._own_sums |= self._sums_of((self._own_sums[id(each)][0], each) for each in tensors)

    def changes(self) -> dict[str, Any]:
        """Each place that is not as it was, with what is there now."""
        found = (*self._changes(self._shared, self._shared_sums), *self._changes(self._own, self._own_sums))
        return {plain_name(place): value for place, value in found}

    def _survey_globals(self) -> None:
        self._shared = Survey(self._files)
        self._shared_sums = self._sums_of(self._shared.tensors.items())

    def _changes(self, survey: Survey, sums: _Sums) -> Iterator[tuple[str, Any]]:
        yield from ((name, tensor) for name, tensor, before in sums.values() if checksum(tensor) != before)
        for path in survey.changed_inside():
            yield path, thing.tolist() if isinstance(thing := survey.objects[path], np.ndarray) else Changed()
        for holder, keys in survey.changed_holders():
            yield from self._in(holder, keys, is_attributes=survey.objects[holder.path] is not holder.container)

    def _in(self, holder: Holder, keys: list[Any], *, is_attributes: bool) -> Iterator[tuple[str, Any]]:
        """A dict's new keys go by the dict's name, since a cache gets other ones in each process."""
        now = holder.now()
        for key in keys:
            if id(holder.members.get(key)) in self._merged:
                continue
            if isinstance(key, str) and (is_attributes or key in holder.members):
                yield holder.place(key), now.get(key)
            else:
                yield holder.path, now

    def _sums_of(self, tensors: Iterable[tuple[str, Tensor]]) -> _Sums:
        watched = ((name, each) for name, each in tensors if id(each) not in self._merged and is_dense(each))
        return {id(each): (name, each, checksum(each)) for name, each in watched}


class Changed:
    """Stands for a change that cannot be looked into, such as a generator's. It equals no other."""
