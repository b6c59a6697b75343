"""The first two releases kept no status. For a run that has no result, its checkpoints say where it stands."""

import json
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import safetensors

from sgc.coding.specs import parse
from sgc.config.run_config import Config
from sgc.errors import InputError
from sgc.estimates.cost.usage import Usage
from sgc.legacy.upgrades import upgraded_state
from sgc.results import Training
from sgc.runs.event_log import read_events
from sgc.runs.folder import RunFolder, RunManifest
from sgc.runs.run_state import RunState
from sgc.runs.run_unit import Definition, RunUnit, curve_of
from sgc.scheduling.unit import UnitPlan
from sgc.sweeps.trial_names import swept_settings
from sgc_worker.train.progress import EvalSchedule, Progress
from sgc_worker.wire import frames


def result_so_far(folder: RunFolder, config: Config, manifest: RunManifest) -> Training:
    run = config.run
    units = []
    for (index, place, settings), swept in zip(config.entries, swept_settings(config), strict=True):
        schedule = EvalSchedule(
            patience=settings.patience, metric=manifest.watched or run.metric_name or "loss", direction=run.direction
        )
        plan = UnitPlan(steps=0, batch_size=1, eval_schedule=schedule)
        definition = Definition(index=index, place=place, settings=settings)
        units.append(RunUnit(index=index, definition=definition, plan=plan, swept=swept))
    usage = _restore_progress(folder, units)
    models = [replace(unit.so_far(), curve=curve_of(unit.progress, unit.progress.score)) for unit in units]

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
        code = run.built_in_code
        load, load_bound = parse(scheme, workers=workers, models=len(units), code=code).loads(code)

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


def _restore_progress(folder: RunFolder, units: Sequence[RunUnit]) -> Usage:
    """Read only the checkpoints' headers, which need no torch. `sgc resume` names a damaged file."""
    usage = Usage()
    for path in sorted(folder.checkpoints.glob("*.safetensors")):
        with suppress(OSError, ValueError, KeyError, TypeError, safetensors.SafetensorError):
            with safetensors.safe_open(path, "np") as file:
                metadata = file.metadata()
            fields = json.loads(metadata["position"])
            state = RunState.from_json(upgraded_state(fields, int(metadata["format"]), clock="wall", used_efs=False))
            usage = state.usage
            for unit, progress in zip(units, state.models, strict=False):
                unit.progress = progress

    for unit in units:
        with suppress(OSError, frames.FrameError):
            header = frames.unpack(folder.checkpoint_of(unit.index).read_bytes()).header
            unit.progress = max(unit.progress, Progress.from_json(header["progress"]), key=lambda each: each.steps)
    return usage
