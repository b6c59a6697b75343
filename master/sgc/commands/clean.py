"""`sgc clean` deletes what runs have left in the store and on EFS.

It spares what a live run needs, and each detached run that nobody has pulled.
"""

from collections.abc import Iterable
from contextlib import closing, suppress

from sgc.config.settings import RunSettings
from sgc.detached.leftovers import DetachedLeftovers
from sgc.errors import InputError, RunError
from sgc.fleets.aws import deployment, heartbeat, stack_config
from sgc.fleets.aws.client import AwsClient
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
