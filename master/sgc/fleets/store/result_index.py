"""These classes keep what the calls of a data-parallel step leave: their stored results, and their printed lines."""

import threading
import weakref
from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple

from sgc.scheduling.instructions import Job, Shard, Slice, Task
from sgc_worker.usercode.output import Line
from sgc_worker.wire.protocol import Term

_MOST_LINES = 1000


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
                is_coded = not shard.tally.decoder.streams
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


class StepOutput:
    """Several workers compute each chunk, and print the same lines.

    So a line is kept as often as the one forward pass that printed it most often.
    """

    def __init__(self) -> None:
        self._lines: weakref.WeakKeyDictionary[Job, list[Line]] = weakref.WeakKeyDictionary()
        self._lock = threading.Lock()

    def add(self, shards: Sequence[Shard], header: dict[str, Any]) -> None:
        """Take the output from the header of a response. Any thread may call this."""
        for shard, part in zip(shards, header.get("output", ()), strict=False):
            with self._lock:
                self._merge(shard.job, [Line(shard.job.step, *line[1:]) for line in part])

    def take(self, job: Job) -> list[Line]:
        with self._lock:
            return self._lines.pop(job, [])

    def _merge(self, job: Job, lines: list[Line]) -> None:
        kept = self._lines.setdefault(job, [])
        known = Counter(kept)
        has_traceback = any(line.kind == "traceback" for line in kept)
        for line in lines:
            if line.kind == "traceback":
                if not has_traceback:
                    kept.append(line)
            elif known[line]:
                known[line] -= 1
            elif len(kept) < _MOST_LINES:
                kept.append(line)
            elif len(kept) == _MOST_LINES:
                kept.append(line._replace(kind="cut", text="The other lines of this step were cut."))
