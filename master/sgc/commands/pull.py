"""`sgc pull` copies a detached run's folder to this machine."""

import itertools
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from sgc.commands.locating import locate_detached
from sgc.config.settings import MAX_JOBS
from sgc.detached.detached_run import DetachedRun
from sgc.detached.link import read_link, write_link
from sgc.detached.records import Pulled as Extent
from sgc.errors import InputError, require_packages
from sgc.messages import Setting
from sgc.results import Pulled, Status, Training
from sgc.runs import lookup
from sgc.runs.folder import RunFolder, read_result
from sgc.runs.ledger import Ledger
from sgc.runs.status import read_status, write_status
from sgc.sweeps.segments import predicting_models
from sgc_worker.train.progress import Progress


def pull(run: str, out: Path | None, stack: str | None, *, everything: bool) -> Pulled:
    detached = locate_detached(run, stack)
    folder = folder_for(detached, out)
    with folder.locked():
        return pull_into(detached, folder, everything=everything)


def folder_for(detached: DetachedRun, out: Path | None) -> RunFolder:
    """Return a folder that is the run's own, or is free."""
    if out is not None:
        folder = RunFolder(out.expanduser().absolute())
        if not _is_linked_to(folder, detached):
            folder.require_unused()
        return folder
    if detached.folder:
        return detached.folder
    names = (f"{detached.name}-{number}" if number > 1 else detached.name for number in itertools.count(1))
    folders = (RunFolder((lookup.RUNS / name).absolute()) for name in names)
    return next(folder for folder in folders if not folder.path.exists() or _is_linked_to(folder, detached))


def pull_into(detached: DetachedRun, folder: RunFolder, *, everything: bool) -> Pulled:
    """The caller holds the folder's lock. A pull that was cut off can be repeated."""
    link = detached.link_from(folder)
    earlier = read_link(folder)
    is_complete = bool(earlier and earlier.launch == link.launch and earlier.pulled == "all")
    if not (earlier and earlier.launch == link.launch):
        write_link(folder, link)

    was_running = detached.is_running
    detached.download(folder, lambda path: path == folder.config)
    config, _ = folder.read_config()
    everything = (everything or is_complete or bool(config.function)) and not was_running
    left_out = [folder.solo_checkpoints]
    if not everything:
        left_out += [folder.weights, folder.scaled_weights, folder.checkpoints]
    detached.download(folder, lambda path: path.parent not in left_out)
    if everything:
        detached.download_checkpoints(folder, only_missing=is_complete)
    folder.stored_checkpoints.unlink(missing_ok=True)
    models = [] if was_running or config.function else _pull_weights(detached, folder, everything=everything)
    record = detached.record
    Ledger(folder.ledger).restore(record.workers_usd, record.master_usd)

    if config.function:
        from sgc.functions.from_files import unpack_pulled

        notes = unpack_pulled(folder, config)
    else:
        notes = _write_tensorboard(detached, folder)
    if was_running:
        write_link(folder, link.model_copy(update={"pulled": "running"}))
        lack = "only the results so far" if config.function else "no weights"
        notes.append(f"The run goes on, so this copy has {lack}. Pull it again once the run has ended.")
        return Pulled(name=record.name, out=str(folder.path), status="running", models=[], notes=tuple(notes))
    if record.state == "failed":
        _mark_as_failed(folder, str(record.cause))
        notes += [f"The run failed: {record.cause}", f"To continue the run: sgc resume {folder.shown} --detach"]
    elif not everything:
        notes.append(f"For the other models and the checkpoints: sgc pull {folder.shown} --all")
        if record.summary.stopped:
            notes.append("The run is unfinished, so `sgc clean` keeps it in AWS until you have pulled all of it.")
    extent: Extent = "all" if everything else "best"
    write_link(folder, link.model_copy(update={"pulled": extent}))
    if everything or record.state == "finished":  # A failed run's work is all in its checkpoints.
        detached.mark_pulled(extent)
    status: Status = "failed" if record.state == "failed" else "finished"
    return Pulled(name=record.name, out=str(folder.path), status=status, models=models, notes=tuple(notes))


def _is_linked_to(folder: RunFolder, detached: DetachedRun) -> bool:
    with suppress(InputError):
        link = read_link(folder)
        return bool(link and link.id == detached.record.id)
    return False


def _pull_weights(detached: DetachedRun, folder: RunFolder, *, everything: bool) -> list[int]:
    """Return the models whose weights the folder then has. Those of an earlier result are brought up to date."""
    if not folder.result.exists():
        return []
    result = read_result(folder.result, Training)
    best = predicting_models(result)
    wanted = [
        index
        for index, model in enumerate(result.models)
        if model.weights and (everything or index in best or folder.weights_of(index).exists())
    ]
    paths = {folder.weights_of(index, scaled=scaled) for index in wanted for scaled in (False, True)}
    detached.download(folder, paths.__contains__)
    return wanted


def _mark_as_failed(folder: RunFolder, cause: str) -> None:
    """A master that was killed has left a status that says that it runs."""
    with suppress(FileNotFoundError):
        status = read_status(folder)
        result = replace(status.result, status="failed", notes=(f"The run failed: {cause}",))
        write_status(folder, replace(status, result=result, seconds_left=None))


def _write_tensorboard(detached: DetachedRun, folder: RunFolder) -> list[str]:
    """The master has no TensorBoard, so its files are written here from the run's logs."""
    if not folder.read_config()[0].run.tensorboard:
        return []
    try:
        require_packages(Setting("tensorboard"), "tensorboard")
    except InputError as error:
        return [f"{error}, and pull again."]
    from sgc.detached.launch import read_launched
    from sgc.engine.monitoring.tensorboard import TensorBoardFiles

    units = read_launched(detached).run.units
    config, _ = folder.read_config()
    first = units[0]
    for number, place, settings in config.entries[len(units) :]:
        # The master has added this model. Its loss has the same units as the first one's.
        units.append(replace(first, index=number, definition=replace(first.definition, place=place, settings=settings)))
    TensorBoardFiles(folder, [replace(unit, progress=Progress(steps=MAX_JOBS)) for unit in units])
    return []
