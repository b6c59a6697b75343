"""`Recorder` keeps what the models print and score, and passes each score on once."""

import threading
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

from sgc.engine.prepared_run import PreparedRun
from sgc.engine.reporter import Reporter
from sgc.results import Score, TrainedModel
from sgc.runs.folder import RunFolder
from sgc.runs.model_logs import ModelLogs
from sgc.runs.run_unit import RunUnit, evaluations_of
from sgc.runs.scores import ScoreLog, StoredScore
from sgc.scheduling.unit import Unit
from sgc_worker.train.progress import Evaluation
from sgc_worker.usercode.output import Line

if TYPE_CHECKING:
    from sgc.engine.monitoring.tensorboard import TensorBoardFiles


class Recorder:
    """Scores must come from the driver's thread, because the user's `on_score` runs there.

    The rest may use any.
    """

    def __init__(self, run: PreparedRun[Any], folder: RunFolder, reporter: Reporter) -> None:
        self._folder = folder
        self._reporter = reporter
        self._units = run.units
        self._debugging = run.plan.settings.debug
        self._logs = ModelLogs(folder, len(run.units) + sum(run.plan.later_models))
        self._scores = ScoreLog(folder)
        self._lock = threading.Lock()
        self._said: set[str] = set()
        self._tensorboard: TensorBoardFiles | None = None

        for unit in run.units:  # A checkpoint may hold scores that the log lacks.
            self._store_scores(unit, evaluations_of(unit.progress, unit.progress.score))
        self._who = "The function" if run.function else "A model"
        if run.plan.settings.tensorboard and not run.function:  # A function's curves belong to items, not to units.
            from sgc.engine.monitoring import tensorboard

            self._tensorboard = tensorboard.TensorBoardFiles(folder, run.units)

    def note_new_units(self) -> None:
        if self._tensorboard:
            with self._writing():
                self._tensorboard.add_units(self._units)

    def printed(self, unit: RunUnit, lines: Sequence[Line]) -> None:
        if not lines:
            return
        with self._writing():
            self._logs.add(unit.index, lines)
        if any(line.kind in ("stdout", "stderr", "warning") for line in lines):
            self._say_once(f"{self._who} has printed or warned. To read that: sgc logs {self._folder.shown}")
        if self._debugging:
            for line in lines:
                for text in line.text.splitlines():
                    self._reporter.say(text)

    def trained(self, unit: RunUnit, losses: Iterable[tuple[int, float]]) -> None:
        if self._tensorboard:
            with self._writing():
                self._tensorboard.add_losses(unit, losses)

    def scored(self, unit: RunUnit, evaluations: Iterable[Evaluation]) -> None:
        for score in self._store_scores(unit, evaluations):
            self._reporter.scored(Score(model=unit.index, name=unit.name, step=score.step, metrics=score.metrics))

    def finished(self, models: Sequence[TrainedModel]) -> None:
        """Record the final scores that the master has computed itself."""
        for unit, model in zip(self._units, models, strict=True):
            for point in model.curve[-1:]:
                metrics = {name: value for name, value in point.items() if name != "step"}
                self.scored(unit, [Evaluation(int(point["step"]), metrics)])

    def stopped(self, unit: Unit) -> None:
        """Report a unit that has diverged or failed."""
        progress = unit.progress
        if progress.stopped == "diverged":
            self._reporter.say(f"Model {unit.index} diverged at step {progress.steps}, and was stopped.")
        elif progress.error:
            with self._writing():
                self._logs.add(
                    unit.index, [Line(progress.steps, "training", "error", f"Stopped {progress.error_text}")]
                )
            self._reporter.say(f"Model {unit.index} was stopped {progress.error_text}")
            self._say_once(f"To read the tracebacks of models that fail: sgc logs {self._folder.shown}")

    def _store_scores(self, unit: RunUnit, evaluations: Iterable[Evaluation]) -> list[StoredScore]:
        scores = self._scores.new_among(unit.index, evaluations)
        with self._writing():
            self._scores.write(scores)
            if self._tensorboard:
                self._tensorboard.add_scores(unit, scores)
        return scores

    @contextmanager
    def _writing(self) -> Iterator[None]:
        """Training goes on without its logs."""
        try:
            with self._lock:
                yield
        except OSError as error:
            self._say_once(f"The models' logs and scores will have gaps ({error.strerror}).")

    def _say_once(self, line: str) -> None:
        if line not in self._said:
            self._said.add(line)
            self._reporter.say(line)
