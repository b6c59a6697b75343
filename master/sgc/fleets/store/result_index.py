"""Under `--decode fleet`, this index says where each partial gradient is stored, and when it can be deleted."""

import threading
from collections.abc import Sequence
from typing import NamedTuple

from sgc.scheduling.instructions import Job, Shard, Slice, Task
from sgc_worker.wire.protocol import Term


class _Place(NamedTuple):
    task: int
    part: int
    edges: Sequence[int]


class ResultIndex:
    """One key may hold parts of several jobs, and can be deleted after the last of them.

    Any thread may call any method.
    """

    def __init__(self) -> None:
        self._places: dict[Job, dict[Shard, _Place]] = {}
        self._tasks: dict[Job, set[int]] = {}
        self._jobs: dict[int, set[Job]] = {}
        self._lock = threading.Lock()

    def expect(self, task: Task) -> None:
        """Note that a task may have written a result, even if its response never arrived."""
        with self._lock:
            self._jobs[task.id] = set(task.jobs)
            for job in task.jobs:
                self._tasks.setdefault(job, set()).add(task.id)

    def place(
        self, task: int, parts: Sequence[Shard], edges: Sequence[Sequence[int]], accepted: Sequence[Shard]
    ) -> None:
        with self._lock:
            for part, (shard, edge) in enumerate(zip(parts, edges, strict=True)):
                if shard in accepted:
                    self._places.setdefault(shard.job, {})[shard] = _Place(task, part, edge)

    def terms(self, reduce_slice: Slice) -> list[Term]:
        """Return those of the slice's terms that are stored. Only an early slice can lack any."""
        number = reduce_slice.number
        with self._lock:
            places = dict(self._places.get(reduce_slice.job, {}))
        terms = []
        for shard, coefficient in reduce_slice.terms.items():
            if shard in places or not reduce_slice.is_early:
                task, part, edges = places[shard]
                is_coded = not shard.tally.code.streams
                terms.append(Term(task, part, edges[number], edges[number + 1], coefficient, is_coded))
        return terms

    def release(self, job: Job) -> list[int]:
        """Finish a job, and return the tasks whose results are no longer needed."""
        with self._lock:
            self._places.pop(job, None)
            spent = []
            for task in self._tasks.pop(job, ()):
                self._jobs[task].remove(job)
                if not self._jobs[task]:
                    del self._jobs[task]
                    spent.append(task)
            return spent
