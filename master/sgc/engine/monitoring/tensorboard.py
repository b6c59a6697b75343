"""`TensorBoardFiles` writes each model's curves and settings in TensorBoard's format, through its own library."""

import json
import re
import time
from collections import defaultdict
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from tensorboard.compat.proto.event_pb2 import Event
from tensorboard.compat.proto.summary_pb2 import Summary
from tensorboard.plugins.hparams.summary_v2 import hparams_pb
from tensorboard.summary.writer.record_writer import RecordWriter

from sgc.config.settings import ModelSettings
from sgc.runs.event_log import read_events
from sgc.runs.folder import RunFolder
from sgc.runs.run_unit import RunUnit
from sgc.runs.scores import StoredScore, read_scores

_SUFFIX = ".sgc"
_LONGEST_NAME = 80


class TensorBoardFiles:
    """A file is open only while it is written, because a run may have thousands of models."""

    def __init__(self, folder: RunFolder, units: Sequence[RunUnit]) -> None:
        """Write the files anew from the run's own logs. So each point stands once, whatever a crash has left."""
        self._folder = folder.tensorboard
        self._file_name = f"events.out.tfevents.{time.time_ns()}{_SUFFIX}"
        self._digits = len(str(len(units) - 1))
        self._paths: dict[RunUnit, Path] = {}
        delete_files(folder)

        scores = defaultdict(list)
        for score in read_scores(folder):
            scores[score.model].append(score)
        losses = _logged_losses(folder)
        self.add_units(units)
        for unit in units:
            self.add_losses(
                unit, [point for point in sorted(losses[unit.index].items()) if point[0] < unit.progress.steps]
            )
            self.add_scores(unit, sorted(scores[unit.index], key=lambda score: score.step))

    def add_units(self, units: Sequence[RunUnit]) -> None:
        """Begin a file for each of these units that has none."""
        new = units[len(self._paths) :]
        for unit in new:
            self._paths[unit] = self._folder / _safe(f"{unit.index:0{self._digits}} {unit.name}") / self._file_name
        for unit in new:
            self._paths[unit].parent.mkdir(parents=True, exist_ok=True)
            summary = hparams_pb(_flat(unit.definition.settings), trial_id=str(unit.index))
            now = time.time()
            self._write(
                unit, [Event(wall_time=now, file_version="brain.Event:2"), Event(wall_time=now, summary=summary)]
            )

    def add_scores(self, unit: RunUnit, scores: Iterable[StoredScore]) -> None:
        self._write(unit, [_scalars(score.step, score.time, "validation", score.metrics) for score in scores])

    def add_losses(self, unit: RunUnit, losses: Iterable[tuple[int, float]]) -> None:
        """A batch's loss is drawn at the number of steps after it, as a score is."""
        factor = unit.definition.loss_factor
        self._write(unit, [_scalars(step + 1, time.time(), "train", {"loss": loss * factor}) for step, loss in losses])

    def _write(self, unit: RunUnit, events: Sequence[Any]) -> None:
        _append(self._paths[unit], events)


def delete_files(folder: RunFolder) -> None:
    for earlier in list(folder.tensorboard.glob(f"*/events.out.tfevents.*{_SUFFIX}")):
        earlier.unlink()


def add_to_item(
    folder: RunFolder, name: str, scores: Sequence[tuple[int, dict[str, float]]], params: dict[str, Any] | None
) -> None:
    """Add to the file of one item or one trial of a function. It has a file only if it has scores or parameters."""
    now = time.time()
    events = [_scalars(step, now, "scores", values) for step, values in scores]
    if params:
        plain = {key: value if isinstance(value, int | float | str) else str(value) for key, value in params.items()}
        events.append(Event(wall_time=now, summary=hparams_pb(plain, trial_id=name)))
    path = folder.tensorboard / name / f"events.out.tfevents.0{_SUFFIX}"
    if events and not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        events.insert(0, Event(wall_time=now, file_version="brain.Event:2"))
    _append(path, events)


def _append(path: Path, events: Sequence[Any]) -> None:
    if events:
        with path.open("ab") as file:
            for event in events:
                RecordWriter(file).write(event.SerializeToString())


def _safe(name: str) -> str:
    return re.sub(r"[^A-Za-z0-9.=+-]+", "_", name)[:_LONGEST_NAME]


def _scalars(step: int, seconds: float, group: str, values: dict[str, float]) -> Any:
    tagged = [Summary.Value(tag=f"{group}/{name}", simple_value=value) for name, value in values.items()]
    return Event(wall_time=seconds, step=step, summary=Summary(value=tagged))


def _flat(model: ModelSettings) -> dict[str, bool | int | float | str]:
    settings = model.model_dump(exclude={"args"}, exclude_none=True)
    settings |= {f"args.{name}": value for name, value in model.args.items()}
    given = {name: value for name, value in settings.items() if value != {}}
    return {name: value if isinstance(value, int | float | str) else json.dumps(value) for name, value in given.items()}


def _logged_losses(folder: RunFolder) -> defaultdict[int, dict[int, float]]:
    losses = defaultdict[int, dict[int, float]](dict)
    if folder.event_log.exists():
        for event in read_events(folder.event_log, "job", "leg"):
            points = event["losses"] if event["event"] == "leg" else [(event["step"], event["loss"])]
            losses[event["model"]].update((step, loss) for step, loss in points if loss is not None)
    return losses
