"""The first two releases kept no status. For a run that has no result, its checkpoints say where it stands."""

import json
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Any

import safetensors

from sgc.coding.specs import parse
from sgc.config.run_config import Config
from sgc.errors import InputError
from sgc.estimates.cost.usage import Usage
from sgc.results import Training
from sgc.runs.event_log import read_events
from sgc.runs.folder import RunFolder, RunManifest, adapter_of
from sgc.runs.run_unit import ModelFacts, curve_of
from sgc.sweeps.trial_names import swept_settings
from sgc_worker.train.progress import EvalSchedule, Progress
from sgc_worker.wire import frames


def result_so_far(folder: RunFolder, config: Config, manifest: RunManifest) -> Training:
    run = config.run
    progress, usage = _saved_progress(folder, len(config.models))
    scheme = run.scheme or "auto"
    clock: Any = "wall"
    cost_usd = 0.0
    for event in _events(folder):
        scheme = event.get("scheme", scheme)
        clock = event.get("clock", clock)
        cost_usd = event.get("cost_usd", cost_usd)
    workers = run.workers or 1
    load = 1 / workers
    load_bound = None
    with suppress(InputError):
        load, load_bound = parse(scheme, workers=workers, models=len(progress), code=run.code).loads(run.code)

    models = []
    all_swept = swept_settings(config)
    for settings, place, swept, saved in zip(config.models, config.places, all_swept, progress, strict=True):
        schedule = EvalSchedule(
            patience=settings.patience, metric=manifest.watched or run.metric_name or "loss", direction=run.direction
        )
        facts = ModelFacts(settings=settings, place=place, swept=swept, eval_schedule=schedule)
        models.append(replace(facts.so_far(saved), curve=curve_of(saved, saved.score)))
    return Training(
        **usage.counts() | {"jobs": sum(model.steps for model in models)},
        status="unfinished",
        scheme=scheme,
        workers=workers,
        seconds=usage.seconds,
        clock=clock,
        load=load,
        load_bound=load_bound,
        invocation_seconds=usage.invocation_seconds,
        cost_usd=cost_usd,
        costs={},
        decode=None,
        out=str(folder.path),
        fleet="lambda" if run.fleet == "lambda" else "local",
        models=models,
        max_gradient_error=None,
        dispatch_seconds=usage.dispatch_seconds / max(1, usage.rounds),
        decode_seconds=0.0,
        bandwidth_mbps=None,
        stopped=None,
        metric=run.metric_name,
        direction=run.direction,
    )


def _events(folder: RunFolder) -> Iterator[dict[str, Any]]:
    if folder.event_log.exists():
        yield from read_events(folder.event_log, "start", "job", "leg")


def _saved_progress(folder: RunFolder, models: int) -> tuple[list[Progress], Usage]:
    """Read only the checkpoints' headers, which need no torch. `sgc resume` names a damaged file."""
    progress = [Progress() for _ in range(models)]
    usage = Usage()
    for path in sorted(folder.checkpoints.glob("*.safetensors")):
        with suppress(OSError, ValueError, KeyError, TypeError, safetensors.SafetensorError):
            with safetensors.safe_open(path, "np") as file:
                fields = json.loads(file.metadata()["position"])
            usage = adapter_of(Usage).validate_python(fields["usage"])
            for index, model in enumerate(fields["models"][:models]):
                if model.pop("diverged", False):  # Format 1 had this field.
                    model["stopped"] = "diverged"
                progress[index] = adapter_of(Progress).validate_python(model)
    for index in range(models):
        with suppress(OSError, frames.FrameError):
            header = frames.unpack(folder.checkpoint_of(index).read_bytes()).header
            progress[index] = max(progress[index], Progress.from_json(header["progress"]), key=lambda each: each.steps)
    return progress, usage
