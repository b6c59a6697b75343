"""`sgc clean` deletes what runs have left in the store and on EFS.

It spares what a live run needs, and each detached run that nobody has pulled.
"""

from collections.abc import Iterable
from contextlib import closing, suppress

from sgc.config.settings import RunSettings
from sgc.detached.bucket import INPUTS
from sgc.detached.records import Record
from sgc.detached.stack_runs import StackRuns
from sgc.errors import InputError, RunError
from sgc.fleets.aws import deployment, heartbeat, stack_config
from sgc.fleets.aws.client import AwsClient
from sgc.fleets.aws.deployment import Deployment
from sgc.messages import counted, listed
from sgc.reporting.console import ConsoleReporter, agrees, can_ask
from sgc.results import Cleaning
from sgc_worker.storage import maintenance
from sgc_worker.storage.base import Store

_WAIT_SECONDS = 60.0
_CHECKPOINT_HEADER = b'"progress":'
_HEADER_BYTES = 128


def clean(run: RunSettings, reporter: ConsoleReporter) -> Cleaning:
    run.check_fleet()
    stack = stack_config.resolve(run.stack)
    found = deployment.find(run, stack, stack.session())
    with closing(AwsClient(found, run.outage_wait or _WAIT_SECONDS, reporter.alert)) as client:
        try:
            on_efs = client.clean_mount()
            notes = []
        except RunError as error:
            on_efs = {}
            notes = [f"EFS was left as it is, since only a worker can reach it, and {error}"]
        stored = maintenance.stored_bytes_by_name(client.store)
        detached = DetachedLeftovers(found)
        sessions = {name for name in on_efs.keys() | stored.keys() if name.startswith("runs/")}
        if sessions:
            reporter.say(f"Looking whether any of {counted(len(sessions), 'run')} in {found.store} is alive.")
        alive = heartbeat.alive(client.store, sessions)

        kept = set()
        if not (run.yes or can_ask()):
            kept = {session for session in sessions - alive if _has_checkpoints(client.store, session)}
            sessions -= kept

        def names_to_delete() -> set[str]:
            if alive or detached.live_runs:
                return sessions - alive
            return (on_efs.keys() | stored.keys()) - kept

        def size_of(names: Iterable[str]) -> int:
            return detached.spent_bytes + sum(place.get(name, 0) for name in names for place in (on_efs, stored))

        question = f"Delete {size_of(names_to_delete()) / 1e6:,.1f} MB in {found.region}?"
        if sessions - alive:
            question += " A solo run that was cut off would then go on from its folder, and may repeat some steps."
        if detached.partly_pulled:
            question += f" Only the best model was pulled of {listed(detached.partly_pulled)}."
        if (sessions - alive or detached.spent_runs) and not (run.yes or agrees(question)):
            raise InputError("nothing was deleted")
        # A run that has started meanwhile may have found its data uploaded, and relies on it.
        stored_now = maintenance.stored_bytes_by_name(client.store)
        alive |= {name for name in stored_now if name.startswith("runs/")} - sessions - kept
        to_delete = names_to_delete()
        maintenance.remove(client.store, to_delete & stored.keys())
        detached.delete()
        names = to_delete & on_efs.keys()
        if names:
            client.clean_mount(names)
    if alive or detached.live_runs:
        notes.append("The uploaded data stays, since a live run may need it.")
    if detached.unpulled:
        notes.append(f"These detached runs stay until somebody pulls them: {listed(detached.unpulled)}.")
    if detached.unfinished:
        notes.append(
            f"These runs are unfinished, and stay until `sgc pull RUN --all` has their checkpoints: "
            f"{listed(detached.unfinished)}."
        )
    if kept:
        notes.append("The checkpoints of runs that were cut off stay, since nobody could be asked. --yes deletes them.")
    return Cleaning(
        runs=len(sessions - alive) + detached.spent_runs,
        live_runs=len(alive) + detached.live_runs,
        bytes_deleted=size_of(to_delete),
        unpulled_runs=[*detached.unpulled, *detached.unfinished],
        notes=tuple(notes),
    )


def _has_checkpoints(store: Store, session: str) -> bool:
    """A solo run that was cut off may have later checkpoints in the store than in its folder."""
    for key, _ in store.sizes(f"{session}/results/")[:1]:
        with suppress(FileNotFoundError):
            return _CHECKPOINT_HEADER in store.read_range(key, 0, _HEADER_BYTES)
    return False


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
