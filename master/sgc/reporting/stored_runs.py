"""This module reads a run from its folder, whether it is live, was killed, or has finished. It needs no torch."""

import datetime
from collections import defaultdict
from dataclasses import dataclass, replace
from pathlib import Path

from sgc.config.run_config import Config
from sgc.detached.link import read_link
from sgc.errors import InputError
from sgc.files.stored import damaged
from sgc.legacy.unfinished_runs import result_so_far
from sgc.reporting.live_view import models_of, steps_of, time_left
from sgc.results import AnyRun, FunctionRun, ListedRun, RunList, Training
from sgc.runs import lookup
from sgc.runs.contents import Contents
from sgc.runs.folder import RunFolder, RunManifest, read_result
from sgc.runs.scores import read_scores
from sgc.runs.status import RunStatus, read_status
from sgc.sweeps import ranking


@dataclass(frozen=True)
class StoredRun:
    folder: RunFolder
    config: Config
    result: AnyRun


def read_run(folder: RunFolder, *, curves: bool = True) -> StoredRun:
    """Without `curves`, an unfinished run's log of scores is not read."""
    config, manifest = folder.read_config()
    is_live = folder.is_live()
    notes = []
    status = None
    try:
        status = read_status(folder)
    except FileNotFoundError:  # A finished run has no status.
        pass
    except InputError as error:
        notes.append(f"{error.problem}.")

    if status:
        result = _of_status(folder, status, is_live=is_live)
    elif folder.result.exists():
        result = _finished(folder, config)
    elif config.function:
        raise damaged(folder.status)
    else:
        result = replace(result_so_far(folder, config, manifest), status="running" if is_live else "unfinished")
    link = read_link(folder)
    if link and link.gone and result.status != "finished":
        result = replace(result, status="unfinished")
        notes.append(link.note_on_state())
    if result.status != "finished":
        notes = [*notes, *result.notes, *_advice(folder, config, manifest, result)]
        result = replace(result, notes=tuple(notes))
    if isinstance(result, Training):
        result = ranking.with_trials(_with_curves(folder, result) if curves and result.status != "finished" else result)
    return StoredRun(folder, config, result)


def list_runs(parent: Path) -> RunList:
    parent = parent.expanduser()
    if not parent.is_dir() and parent != lookup.RUNS:
        raise InputError(f"{parent} is no folder", remedy="give the folder that holds the runs' folders")
    paths = [parent] if (parent / lookup.CONFIG).is_file() else lookup.runs_in(parent)
    runs = []
    notes = []
    for path in paths:
        changed = iso_time(lookup.started_at(path))
        name = path.absolute().name if path == parent else path.relative_to(parent).as_posix()
        listed = ListedRun(name=name, out=str(path.absolute()), status="damaged", changed=changed)
        try:
            folder = RunFolder(path.absolute())
            link = read_link(folder)
            listed = ranking.listed_with(listed, read_run(folder, curves=False).result)
            if link and link.is_in_aws:
                listed = replace(listed, status="detached", stopped=None, detached=link.name)
        except (InputError, OSError) as error:
            notes.append(f"{error}.")
        runs.append(listed)
    return RunList(runs=runs, notes=tuple(notes))


def iso_time(seconds: float) -> str:
    return datetime.datetime.fromtimestamp(seconds).astimezone().isoformat(timespec="seconds")


def _finished(folder: RunFolder, config: Config) -> AnyRun:
    """The folder may have been moved, so its paths are made anew."""
    if config.function:
        return replace(read_result(folder.result, FunctionRun), out=str(folder.path))
    result = read_result(folder.result, Training)
    if len(result.models) != len(config.models):
        raise damaged(folder.result)
    models = [
        replace(model, weights=model.weights and str(folder.weights_of(index)))
        for index, model in enumerate(result.models)
    ]
    return replace(result, out=str(folder.path), models=models)


def _of_status(folder: RunFolder, status: RunStatus, *, is_live: bool) -> AnyRun:
    result = replace(status.result, out=str(folder.path))
    trains = isinstance(result, Training)
    if is_live:
        note = f"It is running, with {time_left(status)}."
        if trains:
            note = f"It has taken {steps_of(status)}, with {time_left(status)}. Its models: {models_of(status)}."
        return replace(result, status="running", stopped=None, notes=(note,))
    notes = (*result.notes, f"It had taken {steps_of(status)}.") if trains else result.notes
    return replace(result, status="killed" if result.status == "running" else result.status, notes=notes)


def _advice(folder: RunFolder, config: Config, manifest: RunManifest, result: AnyRun) -> list[str]:
    if result.status == "running":
        return []
    losses = Contents(folder, manifest).faults([folder.status, folder.scores, folder.result])
    if config.function:
        return [*losses, folder.how_to_resume(config)]
    return [*losses, f"To continue the run: sgc resume {folder.shown}"]


def _with_curves(folder: RunFolder, result: Training) -> Training:
    curves = defaultdict[int, list[dict[str, float]]](list)
    for score in sorted(read_scores(folder), key=lambda score: score.step):
        curves[score.model].append({"step": score.step, **score.metrics})
    models = [replace(model, curve=curves[index] or model.curve) for index, model in enumerate(result.models)]
    return replace(result, models=models)
