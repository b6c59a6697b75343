"""`sgc clean`: deletes what runs have left in the store and on EFS, and spares what a live one needs."""

from contextlib import closing

from sgc.config.settings import RunSettings
from sgc.errors import InputError, RunError, counted
from sgc.fleets.aws import deployment, heartbeat, target
from sgc.fleets.aws.link import Link
from sgc.reporting.progress import Display, agrees
from sgc.results import Cleaning
from sgc_worker import housekeeping

_WAIT_SECONDS = 60.0


def clean(run: RunSettings, display: Display) -> Cleaning:
    run.check_fleet()
    meant = target.resolve(run.stack)
    found = deployment.find(run, meant, meant.session())
    with closing(Link(found, run.outage_wait or _WAIT_SECONDS, display.alert)) as link:
        try:
            on_efs, notes = link.tidy_mount(), []
        except RunError as error:
            on_efs, notes = {}, [f"EFS was left as it is, since only a worker can reach it, and {error}"]
        stored = housekeeping.holdings(link.store)
        sessions = {name for name in on_efs.keys() | stored.keys() if name.startswith("runs/")}
        if sessions:
            display.say(f"Looking whether any of {counted(len(sessions), 'run')} in {found.store} is alive.")
        alive = heartbeat.alive(link.store, sessions)
        doomed = sessions - alive if alive else on_efs.keys() | stored.keys()
        size = sum(place.get(name, 0) for place in (on_efs, stored) for name in doomed)
        question = (
            f"Delete {size / 1e6:,.1f} MB in {found.region}? A solo run that was cut off "
            "would then go on from its folder, and may repeat some steps."
        )
        if sessions - alive and not (run.yes or agrees(question)):
            raise InputError("nothing was deleted")
        housekeeping.remove(link.store, doomed & stored.keys())
        if names := doomed & on_efs.keys():
            link.tidy_mount(names)
    notes += ["The uploaded data stays, since a live run may need it."] if alive else []
    return Cleaning(runs=len(sessions - alive), live_runs=len(alive), bytes_deleted=size, notes=tuple(notes))
