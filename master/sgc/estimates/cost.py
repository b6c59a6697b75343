"""What a run uses, and what that costs.

The estimate leans high. It bills each call from dispatch to response, which includes the network,
and assumes that no worker has the weights cached. A call whose end nobody saw is billed until its deadline.
"""

from dataclasses import dataclass

from sgc.estimates.workload import Workload
from sgc.scheduling.actions import Accept, Action, Cancel, Decode, Fetch, HandIn, Keep, RoundEnded, Task
from sgc.scheduling.events import Ended, Event, Fate
from sgc_worker.roster import LEG_POLL_SECONDS, POLL_SECONDS

_GB = 2**30
_LOG_BYTES_A_CALL = 1000
_HEADER_BYTES = 2**14
_READS_A_START, _PART_BYTES = 16, 2**23
_LEAST_EFS_READ_BYTES = 2**15
HEARTBEAT_SECONDS = 3.0
"""How often a master tells the store that it is alive."""


@dataclass(kw_only=True, slots=True)
class Usage:
    """Running totals. They are floats so that an estimate can use them too."""

    seconds: float = 0.0
    jobs: float = 0
    rounds: float = 0
    stragglers: float = 0
    wait_outs: float = 0
    dispatch_seconds: float = 0.0
    invocations: float = 0
    invocation_seconds: float = 0.0
    failed_calls: float = 0
    backups: float = 0
    cancellations: float = 0
    """Times that the roster went out of date."""
    bytes_to_master: float = 0
    store_reads: float = 0
    """This and `store_writes` count S3's requests. The bytes are those of either store."""
    store_read_bytes: float = 0
    store_writes: float = 0
    store_write_bytes: float = 0
    leg_seconds: float = 0.0
    state_reads: float = 0
    state_writes: float = 0
    state_bytes: float = 0
    """States and copies of the data always pass through S3."""
    efs_read_bytes: float = 0
    efs_write_bytes: float = 0
    unseen_usd: float = 0.0
    """What a master that was killed may have spent after its last checkpoint."""

    @property
    def bytes_moved(self) -> float:
        return self.bytes_to_master + self.store_read_bytes + self.store_write_bytes + self.state_bytes

    def read(self, workload: Workload, count: float, size_bytes: float) -> None:
        """Of weights or results. S3 charges by the request, and EFS by the byte."""
        self.store_read_bytes += size_bytes
        if workload.through_efs:
            self.efs_read_bytes += max(size_bytes, count * _LEAST_EFS_READ_BYTES)
        else:
            self.store_reads += count

    def write(self, workload: Workload, count: float, size_bytes: float) -> None:
        self.store_write_bytes += size_bytes
        if workload.through_efs:
            self.efs_write_bytes += size_bytes
        else:
            self.store_writes += count

    def count_as_efs(self) -> None:
        """For a checkpoint of format 1, in which a master in the VPC used EFS for everything."""
        self.efs_read_bytes, self.efs_write_bytes = self.store_read_bytes, self.store_write_bytes
        self.store_reads = self.store_writes = 0


def itemise(usage: Usage, workload: Workload) -> dict[str, float]:
    prices = workload.prices
    # The roster: the master writes it, and each running call reads it, at most once a poll.
    polls = (usage.invocation_seconds - usage.leg_seconds) / POLL_SECONDS + usage.leg_seconds / LEG_POLL_SECONDS
    if workload.through_efs:
        storage = polls * _LEAST_EFS_READ_BYTES * prices.efs_read_gb / _GB
    else:
        storage = polls * prices.s3_read + min(usage.cancellations, usage.seconds / POLL_SECONDS) * prices.s3_write
    storage += usage.store_reads * prices.s3_read + usage.store_writes * prices.s3_write
    storage += (
        usage.state_reads * prices.s3_read + (usage.state_writes + usage.seconds / HEARTBEAT_SECONDS) * prices.s3_write
    )
    storage += (usage.efs_read_bytes * prices.efs_read_gb + usage.efs_write_bytes * prices.efs_write_gb) / _GB
    return {
        "compute": usage.invocation_seconds * workload.memory_mb / 1024 * prices.lambda_gb_second + usage.unseen_usd,
        "requests": usage.invocations * prices.lambda_request,
        "storage": storage,
        "data_out": 0.0 if workload.in_region else usage.bytes_to_master / _GB * prices.data_out_gb,
        "logs": usage.invocations * _LOG_BYTES_A_CALL / _GB * prices.logs_gb,
    }


def dollars(usage: Usage, workload: Workload) -> float:
    return sum(itemise(usage, workload).values())


def billed(seconds: float, deadline: float, fate: Fate) -> float:
    return {"ended": min(seconds, deadline), "refused": 0.0, "unknown": deadline}[fate]


class Meter:
    """Adds up a run as it goes. Abandoned calls count like any other."""

    def __init__(self, workload: Workload, usage: Usage | None = None) -> None:
        self.workload = workload
        self.usage = usage or Usage()
        self._stored_bytes = 0
        self._unkept: set[int] = set()
        self.owed = Usage()
        """For bringing the models' latest states into the run's folder."""

    def record(self, happening: Action | Event) -> None:
        usage = self.usage
        if isinstance(happening, Ended):
            if happening.outcome != "unsent":
                self._add_call(usage, happening)
            self._stored_bytes = happening.stored_bytes
        elif isinstance(happening, Fetch) or (isinstance(happening, Accept) and not happening.task.is_summed_by_fleet):
            self._add_fetch(usage, self._stored_bytes)
        elif isinstance(happening, Cancel):
            usage.cancellations += 1
        elif isinstance(happening, Decode):
            usage.jobs += 1
            usage.seconds = happening.time
            usage.write(self.workload, 1, self.workload.sizes[happening.job.model].weights)
        elif isinstance(happening, HandIn):
            usage.jobs += happening.steps
            usage.seconds = happening.time
            if happening.handed.key and happening.leg.model not in self._unkept:
                self._unkept.add(happening.leg.model)
                self._add_keep(self.owed, happening.leg.model)
        elif isinstance(happening, Keep):
            self._add_keep(usage, happening.model)
            if happening.model in self._unkept:
                self._unkept.remove(happening.model)
                self._add_keep(self.owed, happening.model, times=-1)
        elif isinstance(happening, RoundEnded):
            usage.rounds += 1
            usage.stragglers += len(happening.stragglers)
            usage.wait_outs += happening.waited
            usage.dispatch_seconds += happening.dispatch_seconds

    def add_errand(self, seconds: float, padding_bytes: int = 0) -> None:
        """A call that is no task, and may have been a cold start."""
        self.usage.invocations += 1
        self.usage.invocation_seconds += seconds
        self.usage.bytes_to_master += padding_bytes

    def add_data(self, workers: int) -> None:
        traffic, usage = data_traffic(self.workload, workers), self.usage
        usage.state_reads += traffic.state_reads
        usage.efs_read_bytes += traffic.efs_read_bytes
        usage.efs_write_bytes += traffic.efs_write_bytes

    def worst_case(self, task: Task, seconds: float) -> Usage:
        """Of a call that lasts this long, with all that its answer can lead to."""
        usage = Usage(seconds=seconds, cancellations=1)
        self._add_call(usage, Ended(task._replace(deadline=seconds), 0.0, "failed", seconds, fate="unknown"))
        if task.leg and task.leg.trains:
            self._add_keep(usage, task.leg.model)
        if task.slice or not task.is_summed_by_fleet:
            self._add_fetch(usage, self.workload.answer_bytes(task)[1])
        return usage

    def _add_call(self, usage: Usage, call: Ended) -> None:
        workload, task = self.workload, call.task
        usage.invocations += 1
        usage.failed_calls += call.outcome == "failed"
        usage.backups += task.reason == "backup"
        if call.fate == "refused":
            return
        seconds = billed(call.seconds, task.deadline, call.fate)
        response_bytes, stored_bytes = call.response_bytes, call.stored_bytes
        if call.fate == "unknown":
            usage.cancellations += 1
            response_bytes, stored_bytes = workload.answer_bytes(task)
            response_bytes = response_bytes * 4 // 3 + _HEADER_BYTES
        usage.invocation_seconds += seconds
        usage.bytes_to_master += response_bytes
        usage.efs_read_bytes += workload.efs_bytes(task)
        if leg := task.leg:
            # For a score, the master writes the weights and the worker reads them.
            usage.leg_seconds += seconds
            usage.state_reads += bool(leg.start)
            usage.state_writes += 1
            usage.state_bytes += workload.leg_bytes(leg) * (1 + bool(leg.start))
        for work in task.works:
            usage.read(workload, 1, workload.sizes[work.job.model].weights)
        if task.slice:
            usage.read(workload, len(task.slice.terms), workload.term_bytes(task.slice))
        if stored_bytes:
            usage.read(workload, 1, 0)  # A last look at the roster.
            usage.write(workload, 1, stored_bytes)

    def _add_fetch(self, usage: Usage, stored_bytes: int) -> None:
        """The master fetches a stored result only if it has a use for it."""
        usage.bytes_to_master += stored_bytes
        usage.read(self.workload, bool(stored_bytes), stored_bytes if self.workload.in_region else 0)

    def _add_keep(self, usage: Usage, model: int, times: int = 1) -> None:
        usage.state_reads += times
        usage.bytes_to_master += times * self.workload.courses[model].state_bytes


def data_traffic(workload: Workload, workers: int) -> Usage:
    """As this many workers start, and copy the data."""
    if workload.store_on_efs:
        return Usage(efs_read_bytes=workers * workload.copied_bytes)
    reads = workers * (_READS_A_START + workload.copied_bytes / _PART_BYTES)
    return Usage(state_reads=reads, efs_write_bytes=workload.staged_bytes)
