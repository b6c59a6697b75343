"""`sgc map` and `sgc optimize` run the user's own function. This module starts them, and reads their results."""

import math
import os
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from sgc.commands.locating import locate
from sgc.commands.resume import resume_run
from sgc.commands.train import run_attempt
from sgc.config.function_config import MAX_TRIALS, FunctionConfig
from sgc.config.handles import handle_for
from sgc.config.loading import read_config_file
from sgc.config.run_config import Config
from sgc.config.settings import Commands, RunSettings, check, taken_by
from sgc.errors import InputError, RunError, require_packages
from sgc.functions.call import CALL, FunctionCall
from sgc.messages import Setting, counted, shortened, suggestion
from sgc.reporting.console import ConsoleReporter
from sgc.reporting.stored_runs import read_run
from sgc.results import Failure, FunctionRun, Results
from sgc.runs.folder import RunFolder

if TYPE_CHECKING:
    from sgc.functions.user_study import UserStudy

_OF_OPTUNA = {
    "n_jobs": "give wave, which is the number of trials that run at once",
    "timeout": "give max_cost for a limit, or a callback that calls study.stop",
    "show_progress_bar": "leave it out, because a run shows its progress",
    "gc_after_trial": "leave it out, because each trial has a process of its own",
}


def settings_for(use: Commands, path: str | os.PathLike[str] | None, given: Mapping[str, Any]) -> dict[str, Any]:
    """Return the settings of a config file, with those that were given in their place."""
    shared, tables = read_config_file(Path(path)) if path else ({}, [])
    values = shared | ({"model": tables} if tables else {})
    values |= {name: value for name, value in given.items() if value is not None}
    known = taken_by(use)
    for name in sorted(values.keys() - known):
        remedy = (use is Commands.OPTIMIZE and _OF_OPTUNA.get(name)) or suggestion(name, known)
        command = "map" if use is Commands.MAP else "optimize"
        raise InputError(f"sgc {command} has no setting {shortened(name)}", remedy=remedy)
    return {name: os.fspath(value) if isinstance(value, os.PathLike) else value for name, value in values.items()}


def map_config(call: FunctionCall, **fields: Any) -> FunctionConfig:
    return FunctionConfig(command="map", function=_text_of(call.function), items=len(call.items), **fields)


def study_config(call: FunctionCall, trials: object, **fields: Any) -> FunctionConfig:
    assert call.study is not None
    if not hasattr(trials, "__index__") or not 0 < trials.__index__() <= MAX_TRIALS:
        raise InputError(
            f"the number of trials is {shortened(trials)}, and a run takes from 1 to {MAX_TRIALS:,}",
            remedy="for more, optimize the same study again",
        )
    fields |= {"directions": call.study.directions, "storage": call.study.url}
    name = call.study.study.study_name if fields["storage"] else None
    function = _text_of(call.function)
    return FunctionConfig(command="optimize", function=function, items=trials.__index__(), study_name=name, **fields)


def exception_classes(catch: Any) -> tuple[type[Exception], ...] | None:
    if catch is None:
        return None
    classes = tuple(catch) if isinstance(catch, Iterable) else (catch,)
    if not all(isinstance(each, type) and issubclass(each, BaseException) for each in classes):
        raise InputError(f"catch is {shortened(catch)}", remedy="give classes of exceptions, such as (ValueError,)")
    return classes


def no_results(function: FunctionConfig) -> Results:
    """A map of no items starts no run, and has no folder."""
    return Results(FunctionRun(command="map", function=function.name, out="", fleet="local", items=0), [])


def run_function(
    call: FunctionCall,
    function: FunctionConfig,
    settings: Mapping[str, Any],
    reporter: ConsoleReporter,
    *,
    resume: bool = False,
    remember: Callable[[Path, Mapping[str, object]], None] = lambda folder, objects: None,
) -> FunctionRun:
    """With `resume`, the run in the folder `out` goes on if there is one. `remember` gets the objects of a new run."""
    run = check(RunSettings, {**settings, "scheme": "solo"}, Setting)
    if run.detach and call.study and call.study.callbacks:
        raise InputError("callbacks run in this process, and " + Setting("detach") + " leaves it", remedy="give one")
    if resume and not run.out:
        raise InputError("resume=True needs the run's folder", remedy="give " + Setting("out"))

    objects = {CALL: (call, function)}
    if resume and run.out and RunFolder(Path(run.out).expanduser()).config.exists():
        changes = {name: value for name, value in settings.items() if name != "out"}
        result = resume_run(run.out, changes, reporter, objects)
    else:
        if call.study:
            run = run.model_copy(update={"wave": min(run.wave or math.isqrt(function.items - 1) + 1, function.items)})
        with RunFolder.reserved(run.out) as folder:
            remember(folder.path, objects)
            result = run_attempt(Config(run, [], objects, function=function), folder, None, reporter)
    assert isinstance(result, FunctionRun)
    return result


def map_file(function: str, items: Path, settings: Mapping[str, Any], reporter: ConsoleReporter) -> FunctionRun:
    from sgc.functions.from_files import call_with_items

    call = call_with_items(_text_of(function), items.expanduser())
    config = map_config(call, is_from_shell=True, items_file=os.path.abspath(items.expanduser()))
    return run_function(call, config, settings, reporter)


def optimize_file(asked: FunctionConfig, settings: Mapping[str, Any], reporter: ConsoleReporter) -> FunctionRun:
    """The storage in `asked` still has its password."""
    require_packages("sgc optimize", "optuna")
    from sgc.functions.user_study import UserStudy

    if bool(asked.storage) != bool(asked.study_name):
        raise InputError("--storage and --study go together", remedy="give both, or neither")
    call = FunctionCall(asked.function, study=UserStudy.open(asked))
    return run_function(call, study_config(call, asked.items, is_from_shell=True), settings, reporter)


def results_of(run: FunctionRun) -> Results:
    """Return the results of a run that this process has just driven or launched."""
    from sgc.functions.outputs import read_values

    if run.detached:
        return Results(run, None)
    folder = RunFolder(Path(run.out))
    config, _ = folder.read_config()
    assert config.function is not None
    values = read_values(folder, config.function)
    if run.command == "map" and config.run.errors == "raise":
        if run.stopped:
            raise RunError(f"only {run.ended:,} of {counted(run.items, 'item')} have ended", next_step=run.notes[-1])
        for failure in (value for value in values if isinstance(value, Failure)):
            error = failure_error(run)
            if failure.traceback:
                error.add_note(f"\nOn the worker:\n{failure.traceback}")
            raise error
    return Results(run, values)


def require_success(run: FunctionRun) -> None:
    """A command fails if an item of a map has failed, or every trial of a study."""
    if run.detached or not run.failed:
        return
    if run.failed == run.ended if run.command == "optimize" else _stored(run).errors == "raise":
        raise failure_error(run)


def failure_error(run: FunctionRun) -> RunError:
    first = run.failures[0]
    others = f" ({counted(run.failed, run.noun)} of {run.items:,} failed)" if run.failed > 1 else ""
    where = f"sgc.read({run.out!r}) has all the results"
    return RunError(f"{run.noun} {first.number} failed{others}: {first.error}", next_step=where)


def read_results(run: str, study: "UserStudy | None") -> Results:
    """Read a run here or in AWS, finished or not. Fill the study with its trials."""
    found = locate(run, None)
    if isinstance(found, RunFolder):
        return _results_in(found, read_run(found).result, study)
    from sgc.reporting.remote_view import viewing

    with viewing(found) as view:
        result = view.read().result
        view.fetch(lambda path: path == view.results_log)
        return _results_in(view, result, study)


def _results_in(folder: RunFolder, run: object, study: "UserStudy | None") -> Results:
    from sgc.functions.from_files import fill_study
    from sgc.functions.outputs import read_values

    config, _ = folder.read_config()
    if study:
        fill_study(folder, config, study)
    assert isinstance(run, FunctionRun)
    assert config.function is not None
    values = read_values(folder, config.function)
    has_gaps = any(isinstance(value, Failure) and value.kind == "Unfinished" for value in values)
    if has_gaps and run.status == "finished" and not run.stopped:
        note = f"{folder.results_log} is missing, cut short or damaged. {folder.how_to_resume(config)}"
        run = replace(run, status="unfinished", notes=(*run.notes, note))
    return Results(run, values)


def _stored(run: FunctionRun) -> RunSettings:
    return RunFolder(Path(run.out)).read_config()[0].run


def _text_of(function: object) -> str:
    if isinstance(function, str) and ":" in function:
        return function
    if not callable(function):
        raise InputError(f"the function is {shortened(function)}", remedy="give a function, or FILE.py:NAME")
    return handle_for(function, {})
