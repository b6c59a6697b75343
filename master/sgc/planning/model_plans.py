"""Works out each model's steps and evaluations from its settings and its data."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from sgc.config.settings import MAX_JOBS, ModelSettings, RunSettings
from sgc.errors import InputError
from sgc.estimates.data_placement import StoredArray
from sgc.messages import Setting
from sgc.scheduling.config import ModelPlan, split_evenly
from sgc.scheduling.halving import place_rungs
from sgc_worker.train.metrics import Metric
from sgc_worker.train.progress import EvalSchedule

STEPS_PER_MODEL = 50


class ModelStats(NamedTuple):
    """A dry run measures these sizes. The row counts are 0 for a model that is only simulated."""

    parameters: int
    """This counts the trainable values."""
    saved_bytes: int
    """A checkpoint holds these bytes of parameters and buffers."""
    given_bytes: int = 0
    """The user gave these bytes of frozen weights, so no checkpoint holds them."""
    has_batch_norm: bool = False
    train_rows: int = 0
    validation_rows: int = 0
    arrays: tuple[StoredArray, ...] = ()
    optimizer_moments: int = 2
    keeps_best_weights: bool = False
    activation_bytes: int = 0
    """A forward pass keeps this much of each sample for the backward pass."""

    @classmethod
    def assumed(cls, parameters: int) -> "ModelStats":
        """Assume weights in float32, trained with Adam."""
        return cls(parameters, 4 * parameters)

    @property
    def checkpoint_bytes(self) -> int:
        copies = 2 if self.keeps_best_weights else 1
        return copies * self.saved_bytes + 4 * self.parameters * self.optimizer_moments


def is_papers_cnn(model: ModelSettings) -> bool:
    """Return whether this is the paper's CNN, whose size and time on Lambda are known without measuring."""
    return (model.model or "cnn").lower() == "cnn" and model.data.lower() in ("digits", "mnist") and not model.args


def make_model_plans(
    run: RunSettings,
    models: Sequence[ModelSettings],
    model_stats: Sequence[ModelStats],
    sample_seconds: float,
    watched: Metric = "loss",
) -> tuple[ModelPlan, ...]:
    if run.halving and len(models) < 2:
        raise InputError(
            Setting("halving") + " compares models, and there is one", remedy="sweep a setting, or leave it out"
        )
    shares = split_evenly(run.jobs or STEPS_PER_MODEL * len(models), len(models))
    model_plans = []
    for model, stats, share in zip(models, model_stats, shares, strict=True):
        batch_size = model.batch_size or run.batch_size or 1
        epoch = stats.train_rows / batch_size
        steps = model.steps or share
        if model.epochs:
            steps = max(1, math.ceil(round(model.epochs * epoch, 6)))
        every = model.eval_every or (math.ceil(epoch) if model.patience else None)
        rungs = place_rungs(steps, len(models), run.halving) if run.halving else ()
        model_plan = ModelPlan(
            steps=steps,
            batch_size=batch_size,
            sample_seconds=sample_seconds,
            eval_schedule=EvalSchedule(every, steps if every or rungs else None, rungs, model.patience, watched),
            validation_rows=stats.validation_rows,
            checkpoint_bytes=stats.checkpoint_bytes,
        )
        model_plans.append(model_plan)
    jobs = sum(model_plan.steps for model_plan in model_plans)
    if jobs > MAX_JOBS:
        if any(model.epochs for model in models):
            setting = "epochs"
        else:
            setting = "steps"
        raise InputError(
            Setting(setting) + f" makes {jobs:,} steps over all models, and the limit is {MAX_JOBS:,}",
            remedy="lower it",
        )
    return tuple(model_plans)


def require_not_behind(steps_done: Sequence[int], model_plans: Sequence[ModelPlan]) -> None:
    if any(steps > model_plan.steps for steps, model_plan in zip(steps_done, model_plans, strict=True)):
        raise InputError(
            f"the run has done {sum(steps_done)} steps over all models, and a length counts from its start",
            remedy="raise " + Setting("steps") + ", " + Setting("jobs") + " or " + Setting("epochs"),
        )
