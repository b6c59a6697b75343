"""`DetachedLeftovers` finds what `sgc clean` may delete of a stack's detached runs."""

from sgc.detached.bucket import INPUTS
from sgc.detached.records import Record
from sgc.detached.stack_runs import StackRuns
from sgc.errors import InputError
from sgc.fleets.aws import heartbeat
from sgc.fleets.aws.deployment import Deployment


class DetachedLeftovers:
    """Pulled runs may go, and so may the files of an upload that was cut off.

    An unfinished run stays until its checkpoints have been pulled too, because it cannot go on without them.
    """

    def __init__(self, deployment: Deployment) -> None:
        self._pulled: list[Record] = []
        self._orphans: set[str] = set()
        self._sizes: dict[str, int] = {}
        self.unpulled: list[str] = []
        self.unfinished: list[str] = []
        self.live_runs = 0
        if deployment.state_machine:
            self._stack = StackRuns(deployment)
            self._find()

    @property
    def spent_runs(self) -> int:
        return len(self._pulled) + len(self._orphans)

    @property
    def spent_bytes(self) -> int:
        return sum(self._sizes.get(run_id, 0) for run_id in (*self._orphans, *(each.id for each in self._pulled)))

    @property
    def partly_pulled(self) -> list[str]:
        return [record.name for record in self._pulled if record.pulled == "best"]

    def delete(self) -> None:
        for record in list(self._pulled):
            try:
                self._stack.records.delete(record)
            except InputError:  # It was resumed or deleted meanwhile.
                self._pulled.remove(record)
        for run_id in self._orphans:
            self._stack.bucket.clear_run(run_id)

    def _find(self) -> None:
        """The records are read last, so that an upload which ends meanwhile is not taken for one that was cut off."""
        stack = self._stack
        self._sizes = stack.bucket.bytes_by_run()
        without_record = self._sizes.keys() - {record.id for record in stack.records.read_all()[0]}
        alive = heartbeat.alive(stack.bucket, [INPUTS + run_id for run_id in without_record])
        records, unreadable = stack.records.read_all()
        self.unpulled = unreadable
        self.live_runs = len(alive)
        if not unreadable:  # Otherwise, these files may belong to a record of a later release.
            self._orphans = without_record - {record.id for record in records}
            self._orphans -= {session.removeprefix(INPUTS) for session in alive}
        for record in map(stack.checked, records):
            if record.state == "running":
                self.live_runs += 1
            elif record.pulled == "no" and record.state != "deleting":
                self.unpulled.append(record.name)
            elif record.pulled == "best" and record.summary.stopped and record.state != "deleting":
                self.unfinished.append(record.name)
            else:
                self._pulled.append(record)
