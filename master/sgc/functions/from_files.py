"""This module rebuilds from files what a run of a function needs outside the process that has started it."""

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, cast

from sgc.config.function_config import FunctionConfig
from sgc.config.run_config import Config
from sgc.errors import InputError, SgcError, require_packages
from sgc.functions.call import CALL, FunctionCall, collect
from sgc.functions.history import History
from sgc.functions.outputs import write_outputs, write_table
from sgc.runs.folder import RunFolder
from sgc.runs.results_log import Note, read_log

if TYPE_CHECKING:
    from sgc.functions.user_study import UserStudy


def call_of(config: Config, folder: RunFolder) -> tuple[FunctionCall, FunctionConfig]:
    """Return the call that the config has, or else the one that its files describe."""
    function = config.function
    assert function is not None
    if CALL in config.objects:
        return cast(tuple[FunctionCall, FunctionConfig], config.objects[CALL])
    if not function.is_from_shell:
        raise InputError(
            f"sgc.{function.command} was given Python objects, and a run's folder holds none",
            next_step=folder.how_to_resume(config.with_run(detach=False)),
        )
    if function.items_file:
        call = call_with_items(function.function, Path(function.items_file))
        return call, function.model_copy(update={"items": len(call.items)})
    require_packages("sgc optimize", "optuna")
    from sgc.functions.user_study import UserStudy

    return FunctionCall(function.function, study=UserStudy.open(function)), function


def call_with_items(function: str, path: Path) -> FunctionCall:
    from sgc.data.items_file import read_items

    return FunctionCall(function, collect([read_items(path)]))


def fill_study(folder: RunFolder, config: Config, study: "UserStudy") -> bool:
    """Add the run's trials that the study lacks. Return whether they have their own numbers there."""
    function = config.function
    if function is None or function.command != "optimize":
        raise InputError(f"the run in {folder.shown} has no study", remedy="leave the study out")
    study.require_directions(function.directions)
    history = None
    for record in read_log(folder.results_log):
        if history and isinstance(record, Note):
            history.close_wave(record)
        elif isinstance(record, Note):
            history = History(record, function.items, config.run.wave or 1)
        elif history and record.state != "running":
            history.add(record)
    return history is None or study.fill(history.changes())


def unpack_pulled(folder: RunFolder, config: Config) -> list[str]:
    """Write the files of a run that has just been pulled, and fill its study. Return notes for the user."""
    function = config.function
    assert function is not None
    notes = []
    try:
        if config.run.tensorboard:
            require_packages("--tensorboard", "tensorboard")
    except InputError as error:
        notes.append(f"{error}, and pull again.")
        config = replace(config, run=config.run.model_copy(update={"tensorboard": False}))
    write_outputs(folder, config)
    write_table(folder, function)
    if function.command == "map":
        return notes

    by_hand = f"To fill a study with the trials: sgc.read({str(folder.path)!r}, study=study)"
    if not function.storage:
        return [*notes, by_hand]
    try:
        require_packages("the study", "optuna")
        from sgc.functions.user_study import UserStudy

        has_own_numbers = fill_study(folder, config, UserStudy.open(function, may_create=False))
    except SgcError as error:
        return [*notes, f"The trials are not in the study's storage, because {error.problem}.", by_hand]
    renumbered = "" if has_own_numbers else " It had got other trials meanwhile, so some have other numbers there."
    return [*notes, f"The trials are in the study {function.study_name!r} in {function.storage}.{renumbered}"]
