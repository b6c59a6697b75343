"""`sgc resume` continues or extends a run, on this machine or in AWS, wherever it ran before."""

from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from sgc.coding.spec_text import own_name
from sgc.commands.locating import locate
from sgc.commands.train import refuse_callbacks, run_attempt
from sgc.config.handles import is_handle
from sgc.config.run_config import Config
from sgc.config.settings import (
    FUNCTIONS,
    Commands,
    RunSettings,
    Trait,
    check,
    check_count,
    having,
    taken_by,
    two_lengths,
)
from sgc.detached.link import read_link
from sgc.errors import InputError, SgcError
from sgc.functions.call import CALL
from sgc.legacy.upgrades import sweep_of_released_search
from sgc.messages import Setting
from sgc.reporting.console import ConsoleReporter
from sgc.results import AnyRun
from sgc.runs.folder import RunFolder
from sgc.sweeps.trial_sources import RandomDraws
from sgc.sweeps.waves import jobs_as_steps, later_models, with_length

if TYPE_CHECKING:
    from sgc.detached.detached_run import DetachedRun
    from sgc.engine.kind import Kind


def resume_run(
    path: str,
    changes: Mapping[str, Any],
    reporter: ConsoleReporter,
    objects: Mapping[str, object] | None = None,
    stack: str | None = None,
    kind: "Kind[Any] | None" = None,
) -> AnyRun:
    """`sgc.map` and `sgc.optimize` resume a run with their call among the `objects`, and with all their settings."""
    refused = changes.keys() - taken_by(FUNCTIONS if CALL in (objects or {}) else Commands.RESUME)
    if refused:
        raise InputError(f"a run cannot change its {min(refused)}", remedy="start a new one")
    given = {key: value for key, value in changes.items() if value is not None}
    if given.get("detach"):
        given["fleet"] = "lambda"
        if stack:
            given["stack"] = stack
    found = _locate(path, stack, reporter)
    if not isinstance(found, RunFolder):
        return _resume_detached(found, given, reporter, objects or {})
    if stack and not given.get("detach") and not found.link.exists():
        raise InputError(
            f"the run in {found.shown} is not detached, so it cannot change its stack", remedy="leave it out"
        )
    with found.locked():
        return _resume_here(found, given, reporter, objects or {}, lambda: found.link.unlink(missing_ok=True), kind)


def _locate(path: str, stack: str | None, reporter: ConsoleReporter) -> "RunFolder | DetachedRun":
    """A pulled folder goes on by itself if its run has left AWS. So does a whole copy, if AWS cannot be reached."""
    try:
        folder = RunFolder.existing(path)
    except InputError:
        return locate(path, stack)
    link = read_link(folder)
    if link is None:
        return folder
    from sgc.detached.detached_run import DetachedRun
    from sgc.detached.records import NoRecordError
    from sgc.fleets.aws.deployment import NoStackError

    try:
        return DetachedRun.linked_from(folder, link)
    except (NoRecordError, NoStackError) as error:
        if link.pulled != "all":
            reporter.say(f"The run goes on from what this folder has, since {error.problem}.")
    except (SgcError, OSError):
        if link.pulled != "all" and not link.gone:
            raise
    return folder


def _resume_here(
    folder: RunFolder,
    changes: dict[str, Any],
    reporter: ConsoleReporter,
    objects: Mapping[str, object],
    once_prepared: Callable[[], None],
    kind: "Kind[Any] | None" = None,
) -> AnyRun:
    stored, manifest = folder.read_config()
    if CALL in objects and not stored.function:
        raise InputError(f"the run in {folder.shown} trains models", remedy="choose another " + Setting("out"))
    config = replace(_changed(stored, changes), objects=objects)
    return run_attempt(config, folder, manifest, reporter, kind=kind, once_prepared=once_prepared)


def _resume_detached(
    detached: "DetachedRun", changes: dict[str, Any], reporter: ConsoleReporter, objects: Mapping[str, object]
) -> AnyRun:
    from sgc.commands.pull import folder_for, pull_into
    from sgc.detached.stack_runs import require_ended
    from sgc.reporting.remote_view import viewing

    require_ended(detached.record)
    with viewing(detached) as view:
        stored = view.read()
    config = _changed(stored.config, dict(changes))
    needs_preparing = changes.keys() & having(Trait.CHECKED_WITH_MODELS) or len(config.models) > len(
        stored.config.models
    )
    config.run.check_fleet()
    if config.run.detach and not needs_preparing:
        from sgc.detached.launch import relaunch

        refuse_callbacks(reporter)
        return relaunch(detached, config, stored.result, reporter)

    folder = folder_for(detached, None)

    with folder.locked():
        reporter.say(f"Pulling the run {detached.name} into {folder.shown}.")
        with reporter.showing_activities():
            pull_into(detached, folder, everything=True)
        changes["stack"] = detached.stack.deployment.stack
        # A run is in one place, so that two copies never spend one budget.
        return _resume_here(folder, changes, reporter, objects, lambda: detached.move_to(folder))


def _changed(stored: Config, changes: dict[str, Any]) -> Config:
    """A new length takes the place of the old one, whichever setting gave that."""
    if stored.function:
        return _with_new_limits(stored, changes)
    lengths = [name for name in having(Trait.LENGTH) if name in changes]
    if len(lengths) > 1:
        raise two_lengths(Setting(lengths[0]), Setting(lengths[1]))
    config = stored
    if lengths:
        config = with_length(config, {name: changes.pop(name, None) for name in ("steps", "epochs")})
        changes = {"jobs": None} | changes
    if is_handle(changes.get("scheme")) and changes["scheme"] == own_name(stored.run.scheme):
        del changes["scheme"]  # The class was given again, and keeps its parameters.
    trials = changes.pop("trials", None)
    config = replace(config, run=check(RunSettings, stored.run.model_dump() | changes, Setting))
    if trials is not None:
        config = _with_trials(config, trials, shares_jobs_anew="jobs" in lengths)
    return jobs_as_steps(config) if config.run.adds_models else config


def _with_new_limits(stored: Config, changes: dict[str, Any]) -> Config:
    """A run of a function may change only the settings that change none of its results."""
    assert stored.function is not None
    if "wave" in changes:
        changes = changes | {"wave": min(changes["wave"], stored.function.items)}
    for name, value in changes.items():
        if name not in taken_by(FUNCTIONS) or (name in ("seed", "wave") and value != getattr(stored.run, name)):
            raise InputError("a run of a function cannot change its " + Setting(name), remedy="start a new one")
    return replace(stored, run=check(RunSettings, stored.run.model_dump() | changes, Setting))


def _with_trials(config: Config, trials: int, *, shares_jobs_anew: bool) -> Config:
    """A random search draws its new trials now. TPE draws them as the run goes."""
    before = config.run.trials
    if before is None:
        raise InputError(
            Setting("trials") + " extends a search, and the run has no [search] table", remedy="leave it out"
        )
    check(RunSettings, {"trials": trials}, Setting)
    config = replace(config, sweep=config.sweep or sweep_of_released_search(config))
    assert config.sweep is not None
    drawn = max(Counter(draw.search for draw in config.sweep.draws).values())
    if trials < drawn:
        raise InputError(
            Setting("trials") + f" counts from the run's start, and the search has drawn {drawn}", remedy="raise it"
        )
    if trials > before and not shares_jobs_anew:
        config = jobs_as_steps(config)
    config = config.with_run(trials=trials)
    check_count(len(config.models) + sum(later_models(config.run, config.sweep)))
    if config.run.sampler == "tpe" or trials == drawn:
        return config
    return RandomDraws().next_wave(config) or config
