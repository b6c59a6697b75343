"""This map is keyed by a piece of work, so that an entry outlives the calls that are made for that work."""

import weakref
from typing import Generic, TypeVar

from sgc.scheduling.instructions import Job, Segment, Task

_Note = TypeVar("_Note")


class WorkItemMap(Generic[_Note]):
    """Every call for the same segment, slice or shard finds the same entry. The entry is deleted when its job ends."""

    def __init__(self) -> None:
        self._notes = weakref.WeakKeyDictionary[Job | Segment, dict[tuple[int, int], _Note]]()

    def get(self, task: Task) -> _Note | None:
        if not self._notes:
            return None
        whole, part = _piece(task)
        return self._notes.get(whole, {}).get(part)

    def set(self, task: Task, note: _Note) -> None:
        whole, part = _piece(task)
        self._notes.setdefault(whole, {})[part] = note


def _piece(task: Task) -> tuple[Job | Segment, tuple[int, int]]:
    if task.segment_call:
        return task.first_segment, (0, 0)
    if task.slice:
        return task.slice.job, (-1, task.slice.number)
    job, layer, worker = task.shards[0]
    return job, (layer, worker)
