"""This is the Python API. Keyword arguments are the flags' names, and override the `config` file.

The calls block, and run no event loop on the caller's thread, so they work in a notebook as they are.
Each imports what it needs: `import sgc` stays quick, and only training loads torch.
Each takes `quiet`, also those that show no progress. Warnings and errors are never silenced.
The typed dicts repeat `config/settings.py` for editors and type checkers, and a test holds the two together.
"""

import os
import warnings
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Literal, TypedDict, Unpack

from sgc.config.handles import is_handle
from sgc.errors import InputError, naming_keywords, require_packages
from sgc.messages import Setting, suggestion
from sgc.results import FunctionRun, Results, Score, Simulation, Training, Tuning
from sgc.runs.shared_weights import for_a_program

if TYPE_CHECKING:
    import optuna

    from sgc.config.function_config import FunctionConfig
    from sgc.config.run_config import Config
    from sgc.functions.call import FunctionCall
    from sgc.functions.user_study import UserStudy
    from sgc.prediction.predictor import Predictor
    from sgc.training.connect.connection import Connection

StrPath = str | os.PathLike[str]
OnScore = Callable[[Score], object]
Code = str | Callable[..., Any]
"""Code is given as a built-in name, as FILE.py:NAME, as package.module:NAME, or as the object itself."""


class _SchemeSettings(TypedDict, total=False):
    scheme: Any
    code: Any
    decode: Literal["auto", "master", "fleet"]
    wire: Literal["float32", "float16", "bfloat16"]


class _SimulationSettings(TypedDict, total=False):
    close: Literal["paper", "early"]
    mu: float
    workers: int
    seed: int
    trace: StrPath
    latencies: str
    seconds_per_sample: float
    bandwidth: float
    memory_mb: int
    in_region: bool
    prices: dict[str, float]
    objective: Literal["time", "cost"]


class _FleetSettings(TypedDict, total=False):
    fleet: Literal["auto", "local", "lambda"]
    stack: str
    function: str
    store: StrPath


class _RunLength(_SchemeSettings, total=False):
    jobs: int


class _ModelAndData(TypedDict, total=False):
    model: Code | list[Code] | list[Mapping[str, Any]]
    loss: Code | list[Code]
    data: Any


class _TrainingCode(TypedDict, total=False):
    optimizer: Code | list[Code]
    schedule: Code | list[Code]
    augment: Code | list[Code]
    init: StrPath | Mapping[str, Any] | list[str]
    metric: Code
    validation: Any
    group: Any
    time: Any


class _SweepSettings(_RunLength, _SimulationSettings, _ModelAndData, total=False):
    detach: bool
    efs: bool
    models: int
    batch_size: int | list[int]
    fixed_workers: bool
    probe_rounds: int
    solo: bool
    stack_models: int
    steps: int | list[int]
    epochs: float | list[float]
    folds: int
    by: str
    refit: bool
    trials: int
    sampler: Literal["random", "tpe"]
    search: dict[str, Any]
    halving: float
    args: dict[str, Any]
    target: str | list[str]
    drop: str
    keep: str
    categorical: str | list[str]
    missing: str | list[str]
    header: bool
    scale: bool | list[bool]
    image_size: int | list[int]


class _PackagesAndFiles(TypedDict, total=False):
    packages: list[StrPath]
    files: list[StrPath] | dict[str, StrPath]


class _Limits(TypedDict, total=False):
    max_cost: float
    call_timeout: float
    outage_wait: float
    yes: bool


class _Watching(TypedDict, total=False):
    debug: bool
    tensorboard: bool


class ResumeSettings(_RunLength, _Limits, _Watching, _ModelAndData, _TrainingCode, total=False):
    steps: int
    epochs: float
    trials: int
    detach: bool
    stack_models: int
    frozen_weights: Literal["once", "each"]


class PlanSettings(_SweepSettings, total=False):
    parameters: int


class TrainSettings(_PackagesAndFiles, _SweepSettings, _Limits, _Watching, _TrainingCode, _FleetSettings, total=False):
    """A list of values makes a sweep. `model` may also be a list of `[[model]]` tables."""

    name: str
    loss_args: dict[str, Any]
    frozen_weights: Literal["once", "each"]

    lr: float | list[float]
    momentum: float | list[float]
    weight_decay: float | list[float]
    warmup: int | list[int]
    clip: float | list[float]
    micro_batch: int
    eval_every: int | list[int]
    patience: int | list[int]
    direction: Literal["maximize", "minimize"]
    verify: bool
    checkpoint_seconds: float
    out: StrPath


class ConnectSettings(_PackagesAndFiles, _SchemeSettings, _SimulationSettings, _FleetSettings, total=False):
    batch_size: int
    micro_batch: int
    max_cost: float
    call_timeout: float
    outage_wait: float


class _FunctionSettings(_PackagesAndFiles, _Limits, _Watching, _FleetSettings, total=False):
    workers: int
    seed: int
    prices: dict[str, float]
    backups: bool
    detach: bool
    checkpoint_seconds: float
    out: StrPath


class MapSettings(_FunctionSettings, total=False):
    errors: Literal["raise", "return"]


class OptimizeSettings(_FunctionSettings, total=False):
    wave: int


_recent: dict[str, dict[str, object]] = {}
"""This holds the objects of this process's latest runs, by folder, so that it can load and resume those runs."""
_REMEMBERED_RUNS = 4
_recent_coding: dict[str, object] = {}
"""This holds the latest code or scheme of each handle, so that the text of a result's scheme can be given back."""


def train(
    config: StrPath | None = None,
    *,
    quiet: bool = False,
    on_score: OnScore | None = None,
    **settings: Unpack[TrainSettings],
) -> Training:
    """Train models, and save the run in a folder.

    Progress goes to stderr unless `quiet` is set. The objects that you give are not changed.
    `on_score` is called on this thread with each new validation score.
    With `detach`, the call returns as soon as the run has started in AWS.
    """
    from sgc.commands.train import run_attempt, trained
    from sgc.reporting.console import ConsoleReporter
    from sgc.runs.folder import RunFolder

    with naming_keywords():
        checked = _config(config, settings)
        with RunFolder.reserved(checked.run.out) as folder:
            _remember(folder.path, checked.objects)
            reporter = ConsoleReporter(quiet=quiet, on_score=on_score)
            return for_a_program(trained(run_attempt(checked, folder, None, reporter)))


def map_items(
    function: Code,
    /,
    *iterables: Iterable[Any],
    config: StrPath | None = None,
    resume: bool = False,
    quiet: bool = False,
    **settings: Unpack[MapSettings],
) -> Results:
    """Call the function on each item, as the built-in `map` does, and return the results in order.

    An item may run twice. Its result must be plain data.
    With `resume`, the run in the folder `out` goes on if there is one.
    """
    from sgc.commands.functions import map_config, no_results, settings_for
    from sgc.config.settings import Commands
    from sgc.functions.call import FunctionCall, collect

    with naming_keywords():
        checked = settings_for(Commands.MAP, config, settings)
        call = FunctionCall(function, collect(iterables))
        described = map_config(call)
        if not call.items:
            return no_results(described)
        return _run_function(call, described, checked, resume=resume, quiet=quiet)


def optimize(
    study: "optuna.Study",
    objective: Code,
    n_trials: int | None = None,
    *,
    catch: type[Exception] | Iterable[type[Exception]] | None = None,
    callbacks: Iterable[Callable[["optuna.Study", "optuna.trial.FrozenTrial"], object]] | None = None,
    config: StrPath | None = None,
    resume: bool = False,
    quiet: bool = False,
    **settings: Unpack[OptimizeSettings],
) -> Results:
    """Add trials to an Optuna study, as `study.optimize` does, and return their values.

    The trials run in waves of `wave`. Without `catch`, a trial that raises is marked as failed, and the rest go on.
    With `resume`, the run in the folder `out` goes on if there is one.
    """
    from sgc.commands.functions import exception_classes, settings_for, study_config
    from sgc.config.settings import Commands
    from sgc.functions.call import FunctionCall

    with naming_keywords():
        checked = settings_for(Commands.OPTIMIZE, config, settings)
        call = FunctionCall(objective, study=_user_study(study, callbacks or ()), catch=exception_classes(catch))
        return _run_function(call, study_config(call, n_trials), checked, resume=resume, quiet=quiet)


def resume(
    run: StrPath, *, quiet: bool = False, on_score: OnScore | None = None, **settings: Unpack[ResumeSettings]
) -> Training | Results:
    """Continue the run in a folder.

    `steps`, `jobs` or `epochs` gives its new length, and `trials` extends its search.
    If the run was made of Python objects, a new process must give them again.
    For a run of `sgc.map` or `sgc.optimize`, it does that by calling them with `resume=True`.
    """
    from sgc.commands.functions import results_of
    from sgc.commands.resume import resume_run
    from sgc.config.loading import has_objects
    from sgc.config.settings import Trait, having
    from sgc.reporting.console import ConsoleReporter

    with naming_keywords():
        objects: dict[str, object] = {}
        changes = dict(settings)
        again = {key: changes.pop(key) for key in having(Trait.OBJECT) if has_objects({key: changes.get(key)})}
        _with_handles(again, objects)
        objects = _remembered(run) | objects
        changes = _with_coding_handles(changes, objects)
        reporter = ConsoleReporter(quiet=quiet, on_score=on_score)
        result = resume_run(os.fspath(run), changes, reporter, objects)
        return results_of(result) if isinstance(result, FunctionRun) else for_a_program(result)


def read(run: StrPath, *, study: "optuna.Study | None" = None, quiet: bool = False) -> Training | Results:
    """Return the result of a run: by its folder, by its name in `runs`, by its result, or the "latest".

    If the run has not finished, `status` says so, and the models have their scores so far.
    A run of a function gives what `sgc.map` or `sgc.optimize` returns. It also adds its trials to a `study`.
    """
    from sgc.commands.runs import read_anywhere

    with naming_keywords():
        result = read_anywhere(os.fspath(run)).result
        if isinstance(result, Training) and study is None:
            return for_a_program(result)
        from sgc.commands.functions import read_results

        return read_results(os.fspath(run), None if study is None else _user_study(study))


def load(
    run: StrPath,
    model: int | str = "best",
    *,
    module: Code | None = None,
    sort_classes: bool = False,
    quiet: bool = False,
) -> "Predictor":
    """Open a model of a finished run: by its number or name, or "best", "blend", "top:K", "trial:N" or "ensemble".

    If the model was a Python object, a new process must give it, or its factory, as `module`.
    With `sort_classes`, the classes and their probabilities stand in scikit-learn's order.
    """
    from sgc.commands.predict import load_ensemble
    from sgc.prediction.predictor import Predictor

    def warn(note: str) -> None:
        warnings.warn(note, stacklevel=4)

    with naming_keywords():
        return Predictor(
            load_ensemble(os.fspath(run), model, warn, _remembered(run), module), sort_classes=sort_classes
        )


def connect(
    model: Any, loss: Code, data: Any, *, quiet: bool = False, **settings: Unpack[ConnectSettings]
) -> "Connection":
    """Open workers that compute gradients for your own loop.

    Use the result in a `with` block. `model` is a module, or a list of modules that share the workers.
    """
    from sgc.commands.connect import open_connection
    from sgc.reporting.console import ConsoleReporter

    with naming_keywords():
        known = ConnectSettings.__annotations__
        for unknown in sorted(settings.keys() - known.keys()):
            raise InputError(f"sgc.connect has no setting {unknown!r}", remedy=suggestion(unknown, known))
        objects: dict[str, object] = {}
        given = _with_coding_handles(settings, objects)
        return open_connection(model, loss, data, given, objects, ConsoleReporter(quiet=quiet))


def simulate(config: StrPath | None = None, *, quiet: bool = False, **settings: Unpack[PlanSettings]) -> Simulation:
    """Estimate the time and cost of one scheme on a simulated clock. No gradient is computed."""
    from sgc.commands.planning import run_simulation
    from sgc.config.loading import names_models

    with naming_keywords():
        return run_simulation(_config(config, settings), from_flags=names_models(settings))


def tune(config: StrPath | None = None, *, quiet: bool = False, **settings: Unpack[PlanSettings]) -> Tuning:
    """Rank every scheme, at its best parameters, by simulation. This tunes no hyperparameters."""
    from sgc.commands.planning import run_tuning
    from sgc.config.loading import names_models

    with naming_keywords():
        return run_tuning(_config(config, settings), from_flags=names_models(settings))


def _run_function(
    call: "FunctionCall", described: "FunctionConfig", settings: Mapping[str, Any], *, resume: bool, quiet: bool
) -> Results:
    from sgc.commands.functions import results_of, run_function
    from sgc.reporting.console import ConsoleReporter

    reporter = ConsoleReporter(quiet=quiet)
    run = run_function(call, described, settings, reporter, resume=resume, remember=_remember)
    if run.stopped and run.command == "optimize":
        reporter.warn(run.notes[-1])
    elif not (run.stopped or run.detached):
        _remember(run.out, {})  # The items may be large, and nothing is left to resume.
    return results_of(run)


def _user_study(study: "optuna.Study", callbacks: Iterable[Any] = ()) -> "UserStudy":
    require_packages("a study", "optuna")
    from sgc.functions.user_study import UserStudy

    return UserStudy(study, callbacks)


def _config(path: StrPath | None, settings: Mapping[str, Any]) -> "Config":
    from sgc.sweeps.expansion import load_config

    objects: dict[str, object] = {}
    given = _with_coding_handles(_with_handles(_as_given(settings), objects), objects)
    return replace(load_config(path, given), objects=objects)


def _with_coding_handles(settings: Mapping[str, Any], objects: dict[str, object]) -> dict[str, Any]:
    from sgc.config.loading import with_coding_handles
    from sgc.config.settings import Trait, having

    given = with_coding_handles(settings, objects)
    for name in having(Trait.CODING):
        handle = str(given.get(name)).partition(":")[0]
        if handle in objects:
            _recent_coding[handle] = objects[handle]
        elif handle in _recent_coding:
            objects[handle] = _recent_coding[handle]
    return given


def _as_given(settings: Mapping[str, Any]) -> dict[str, Any]:
    """Take a trial's settings back. There, an argument is called `args.NAME`, and an object is named by its handle."""
    from sgc.config.settings import Trait, having

    given = dict(settings)
    for name, value in settings.items():
        if name.startswith("args."):
            # A list is one value here, and in `args` it would be a sweep.
            given["args"] = {**given.get("args", {}), name.removeprefix("args."): [given.pop(name)]}
        elif name in having(Trait.OBJECT) and is_handle(value):
            found = {id(objects[value]): objects[value] for objects in _recent.values() if value in objects}
            if len(found) != 1:
                raise InputError(
                    Setting(name) + f" {value} does not name one object here", remedy="give the object itself"
                )
            (given[name],) = found.values()
    return given


def _with_handles(settings: Mapping[str, Any], objects: dict[str, object]) -> Mapping[str, Any]:
    from sgc.config.loading import has_objects

    if not has_objects(settings):
        return settings
    from sgc.usercode.python_objects import with_handles

    return with_handles(settings, objects)


def _remember(folder: StrPath, objects: Mapping[str, object]) -> None:
    key = os.path.realpath(folder)
    _recent.pop(key, None)
    if objects:
        _recent[key] = dict(objects)
        for old in list(_recent)[:-_REMEMBERED_RUNS]:
            del _recent[old]


def _remembered(run: StrPath) -> dict[str, object]:
    from sgc.runs.lookup import find_run

    with suppress(InputError):  # The latest run may be in AWS.
        return _recent.get(os.path.realpath(find_run(run)), {})
    return {}
