"""The Python API. Keyword arguments are the flags' names, and override the `config` file.

The calls block, and run no event loop on the caller's thread, so they work in a notebook as they are.
Each imports what it needs: `import sgc` stays quick, and only training loads torch.
The typed dicts repeat `config/settings.py` for editors and type checkers, and a test holds the two together.
"""

import os
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, Literal, TypedDict, Unpack

from sgc.results import Simulation, Training, Tuning

if TYPE_CHECKING:
    from sgc.prediction.predictor import Predictor

StrPath = str | os.PathLike[str]


class _Resumable(TypedDict, total=False):
    jobs: int
    scheme: str
    code: Literal["groups", "cyclic"]
    decode: Literal["auto", "master", "fleet"]
    wire: Literal["float32", "float16", "bfloat16"]


class _Planned(_Resumable, total=False):
    close: Literal["paper", "early"]
    mu: float
    workers: int
    models: int
    batch_size: int | list[int]
    seed: int
    trace: StrPath
    seconds_per_sample: float
    bandwidth: float
    memory_mb: int
    in_region: bool
    prices: dict[str, float]
    objective: Literal["time", "cost"]
    fixed_workers: bool
    probe_rounds: int
    solo: bool
    epochs: float | list[float]
    trials: int
    search: dict[str, Any]
    halving: float
    model: str | list[str] | list[Mapping[str, Any]]
    args: dict[str, Any]
    loss: str | list[str]
    data: StrPath | list[str]
    target: str | list[str]
    drop: str
    keep: str
    scale: bool | list[bool]
    image_size: int | list[int]


class _Limits(TypedDict, total=False):
    max_cost: float
    call_timeout: float
    outage_wait: float
    yes: bool


class ResumeSettings(_Resumable, _Limits, total=False):
    epochs: float


class PlanSettings(_Planned, total=False):
    parameters: int


class TrainSettings(_Planned, _Limits, total=False):
    """A list of values makes a sweep. `model` may also be a list of `[[model]]` tables."""

    name: str
    loss_args: dict[str, Any]
    validation: float
    optimizer: str | list[str]
    lr: float | list[float]
    momentum: float | list[float]
    weight_decay: float | list[float]
    schedule: str | list[str]
    warmup: int | list[int]
    clip: float | list[float]
    micro_batch: int
    eval_every: int | list[int]
    patience: int | list[int]
    metric: Literal["loss", "accuracy", "f1", "auc", "rmse", "mae", "r2"]
    fleet: Literal["auto", "local", "lambda"]
    stack: str
    function: str
    store: StrPath
    verify: bool
    checkpoint_seconds: float
    out: StrPath


def train(config: StrPath | None = None, *, quiet: bool = False, **settings: Unpack[TrainSettings]) -> Training:
    """Train, and save the run in a folder. Progress goes to stderr unless `quiet`."""
    from sgc.commands.train import start_run
    from sgc.config.loading import load_config
    from sgc.reporting.progress import Display

    return start_run(load_config(config, settings), Display(quiet=quiet))


def resume(run: StrPath, *, quiet: bool = False, **settings: Unpack[ResumeSettings]) -> Training:
    """Continue the run in this folder. `jobs` or `epochs` is its new total."""
    from sgc.commands.resume import resume_run
    from sgc.reporting.progress import Display

    return resume_run(os.fspath(run), settings, Display(quiet=quiet))


def load(run: StrPath, model: int | str = "best") -> "Predictor":
    """A model of the finished run in this folder: by its number or name, the "best", or the "ensemble"."""
    from sgc.commands.predict import load_ensemble
    from sgc.prediction.predictor import Predictor

    return Predictor(load_ensemble(os.fspath(run), model))


def simulate(config: StrPath | None = None, **settings: Unpack[PlanSettings]) -> Simulation:
    """Replay one scheme on a trace, with no gradients."""
    from sgc.commands.estimating import plan_for
    from sgc.commands.simulate import run_simulation
    from sgc.config.loading import load_config

    return run_simulation(plan_for(load_config(config, settings), from_flags=_names_models(settings)))


def tune(config: StrPath | None = None, **settings: Unpack[PlanSettings]) -> Tuning:
    """Rank every scheme, at its best parameters, on a trace."""
    from sgc.commands.tune import run_tuning
    from sgc.config.loading import load_config

    return run_tuning(load_config(config, settings), from_flags=_names_models(settings))


def _names_models(settings: PlanSettings) -> bool:
    return bool(settings.get("model") or settings.get("data"))
