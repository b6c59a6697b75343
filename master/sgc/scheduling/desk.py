"""What outlives a change of scheme: the steps left to do, and the calls in flight."""

from collections.abc import Sequence

from sgc.coding.layout import Layout
from sgc.scheduling.actions import Action, Decode, Job, Reason, Start, Task, Work


def share_out(jobs: int, models: int) -> list[int]:
    """Each model's number of steps."""
    return [jobs // models + (model < jobs % models) for model in range(models)]


class Desk:
    """A model has one job open at a time, so no gradient is ever stale."""

    def __init__(self, steps: Sequence[range], first_round: int = 0) -> None:
        self._steps = list(steps)
        self._turns = list(range(len(steps)))
        self._busy: set[int] = set()
        self._issued = 0
        self._starting: list[Task] = []
        self.outbox: list[Action] = []
        self.in_flight: dict[int, float | None] = {}
        """Each call's time of dispatch, by task. An abandoned call stays until it ends."""
        self.next_round = first_round
        self.paused = False

    @property
    def idle(self) -> bool:
        return not self._busy

    @property
    def finished(self) -> bool:
        return self.idle and not any(self._steps)

    def stop(self, model: int) -> None:
        self._steps[model] = range(0)

    def open_job(self, layout: Layout, now: float) -> Job | None:
        """The next step of whichever free model started its last one longest ago."""
        for model in () if self.paused else self._turns:
            if (steps := self._steps[model]) and model not in self._busy:
                self._turns.remove(model)
                self._turns.append(model)
                self._busy.add(model)
                self._steps[model] = steps[1:]
                return Job(model, steps[0], layout, now)
        return None

    def decode(self, job: Job, now: float) -> None:
        self._busy.remove(job.model)
        self.outbox.append(Decode(job, now))

    def start(self, works: Sequence[Work], reason: Reason, round_number: int | None = None) -> Task:
        self._issued += 1
        samples = sum([job.layout.samples[layer][worker] for job, layer, worker in works])
        task = Task(self._issued, works, samples, reason, round_number)
        self.in_flight[task.id] = None
        if not (self.outbox and isinstance(self.outbox[-1], Start)):
            self._starting = []
            self.outbox.append(Start(self._starting))
        self._starting.append(task)
        return task
