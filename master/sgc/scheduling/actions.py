"""What a scheduler asks for, and the jobs and tasks that it speaks of."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

from sgc.coding.codes import Tally
from sgc.coding.layout import Layout
from sgc_worker.protocol import Span


@dataclass(eq=False)
class Job:
    """One gradient: that of `model`'s batch number `step`."""

    model: int
    step: int
    layout: Layout
    started_at: float
    tallies: list[Tally] = field(init=False)

    def __post_init__(self) -> None:
        self.tallies = [Tally(layer.code) for layer in self.layout.layers]

    @property
    def decodable(self) -> bool:
        return not any(tally.wanted for tally in self.tallies)


class Work(NamedTuple):
    """What the code gives `worker` to compute, for one layer of one job."""

    job: Job
    layer: int
    worker: int

    @property
    def spans(self) -> list[Span]:
        return self.job.layout.spans[self.layer][self.worker]

    @property
    def tally(self) -> Tally:
        return self.job.tallies[self.layer]


Reason = Literal["first", "copy", "backup", "retry"]


class Task(NamedTuple):
    """One call. `round` is None for a scheme that has no rounds."""

    id: int
    works: Sequence[Work]
    samples: int
    reason: Reason
    round: int | None

    @property
    def worker(self) -> int:
        return self.works[0].worker


class Start(NamedTuple):
    tasks: Sequence[Task]


class Cancel(NamedTuple):
    tasks: Sequence[Task]


class Accept(NamedTuple):
    """These parts of the answer that has just arrived go into their jobs' sums."""

    task: Task
    works: Sequence[Work]


class Decode(NamedTuple):
    """The job is complete. No later `Accept` names it, so its tallies stay as they are."""

    job: Job
    time: float


class RoundEnded(NamedTuple):
    """`stragglers` had not answered by the cutoff, if the round lasted until then. `waited`: it went on for some."""

    round: int
    started_at: float
    time: float
    dispatch_seconds: float
    stragglers: Sequence[int]
    waited: bool


Action = Start | Cancel | Accept | Decode | RoundEnded
