"""`Recorder` keeps what the models print and score, and passes each score on once."""

import threading
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING

from sgc.engine.kind import PreparedRun
from sgc.engine.reporter import Reporter
from sgc.results import Score, TrainedModel
from sgc.runs.folder import RunFolder
from sgc.runs.model_logs import ModelLogs
from sgc.runs.run_unit import evaluations_of
from sgc.runs.scores import ScoreLog, StoredScore
from sgc_worker.train.progress import Evaluation, Progress
from sgc_worker.usercode.output import Line

if TYPE_CHECKING:
    from sgc.engine.monitoring.tensorboard import TensorBoardFiles


class Recorder:
    """Scores must come from the driver's thread, because the user's `on_score` runs there.

    The rest may use any.
    """

    def __init__(self, run: PreparedRun, folder: RunFolder, reporter: Reporter, progress: Sequence[Progress]) -> None:
        self._folder = folder
        self._reporter = reporter
        self._models = run.model_facts
        self._debugging = run.plan.settings.debug
        self._logs = ModelLogs(folder, len(progress) + sum(run.plan.later_models))
        self._scores = ScoreLog(folder)
        self._lock = threading.Lock()
        self._said: set[str] = set()
        self._tensorboard: TensorBoardFiles | None = None

        for model, restored in enumerate(progress):  # An earlier release kept its scores only in its checkpoints.
            self._store_scores(model, evaluations_of(restored, restored.score))
        if run.plan.settings.tensorboard:
            from sgc.engine.monitoring import tensorboard

            self._tensorboard = tensorboard.TensorBoardFiles(folder, self._models, [each.steps for each in progress])

    def add_models(self, run: PreparedRun) -> None:
        self._models = run.model_facts
        if self._tensorboard:
            with self._writing():
                self._tensorboard.add_models(self._models)

    def printed(self, model: int, lines: Sequence[Line]) -> None:
        if not lines:
            return
        with self._writing():
            self._logs.add(model, lines)
        if any(line.kind in ("stdout", "stderr", "warning") for line in lines):
            self._say_once(f"A model has printed or warned. To read that: sgc logs {self._folder.shown}")
        if self._debugging:
            for line in lines:
                for text in line.text.splitlines():
                    self._reporter.say(text)

    def trained(self, model: int, losses: Iterable[tuple[int, float]]) -> None:
        if self._tensorboard:
            with self._writing():
                self._tensorboard.add_losses(model, losses)

    def scored(self, model: int, evaluations: Iterable[Evaluation]) -> None:
        name = self._models[model].name
        for score in self._store_scores(model, evaluations):
            self._reporter.scored(Score(model=model, name=name, step=score.step, metrics=score.metrics))

    def finished(self, models: Sequence[TrainedModel]) -> None:
        """Record the final scores that the master has computed itself."""
        for index, model in enumerate(models):
            for point in model.curve[-1:]:
                metrics = {name: value for name, value in point.items() if name != "step"}
                self.scored(index, [Evaluation(int(point["step"]), metrics)])

    def stopped(self, model: int, progress: Progress) -> None:
        """Report a model that has diverged or failed."""
        if progress.stopped == "diverged":
            self._reporter.say(f"Model {model} diverged at step {progress.steps}, and was stopped.")
        elif progress.error:
            with self._writing():
                self._logs.add(model, [Line(progress.steps, "training", "error", f"Stopped {progress.error_text}")])
            self._reporter.say(f"Model {model} was stopped {progress.error_text}")
            self._say_once(f"To read the tracebacks of models that fail: sgc logs {self._folder.shown}")

    def _store_scores(self, model: int, evaluations: Iterable[Evaluation]) -> list[StoredScore]:
        scores = self._scores.new_among(model, evaluations)
        with self._writing():
            self._scores.write(scores)
            if self._tensorboard:
                self._tensorboard.add_scores(model, scores)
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
