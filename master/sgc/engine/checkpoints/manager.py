"""`CheckpointManager` knows each model's latest checkpoint in a run's folder.

A data-parallel run keeps all its models inside the run's checkpoint file. A `solo` run keeps one file for each
model in `states/`. A run that has changed its scheme may have both, and then the one with more steps counts.
"""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path

from sgc.engine.checkpoints.run_state import CheckpointFiles, Format1Defaults, RunState
from sgc.engine.reporter import Say
from sgc.errors import InputError, RunError
from sgc.estimates.cost.usage import Usage
from sgc.fleets.store.run_store import RunStore
from sgc.messages import listed
from sgc.models.definition import ModelDefinition
from sgc.planning.unit_plans import require_not_behind
from sgc.runs.event_log import read_events
from sgc.runs.folder import RunFolder, remove_if_empty, write_file
from sgc.scheduling import halving
from sgc.scheduling.config import ModelPlan
from sgc_worker.train.checkpoint import FORMAT, Checkpoint
from sgc_worker.train.progress import Progress
from sgc_worker.usercode.user_errors import Failure
from sgc_worker.wire import frames

_PARALLEL_FETCHES = 4


class CheckpointManager:
    """`progress` outranks what a model's checkpoint says of itself, since halving stops a model without a new one."""

    def __init__(self, folder: RunFolder, models: int, say: Say, format_1: Format1Defaults) -> None:
        self._path = folder.checkpoint_of
        self._folder = folder.solo_checkpoints
        self._run_checkpoints = folder.checkpoints
        self._say = say
        self.files = CheckpointFiles(folder.checkpoints)

        loaded, notes = self.files.load(format_1)
        self.losses = notes
        """These lines name the checkpoints that are missing or damaged."""
        if not loaded and folder.event_log.exists() and next(read_events(folder.event_log, "job", "leg"), None):
            self.losses.append(f"{folder.checkpoints} holds no checkpoint, though the run has taken steps.")
        self.state, tensors = loaded or (RunState(usage=Usage()), [])
        self._format_1 = format_1
        self.progress = [*self.state.models, *(Progress() for _ in range(len(self.state.models), models))]
        self._embedded = {
            index: Checkpoint(*pair) for index, pair in enumerate(zip(self.state.models, tensors, strict=True))
        }
        self._in_own_file: set[int] = set()
        self._find_own_checkpoints(models)
        missing = [index for index in self.state.own_files if not (self._path(index).exists() or self.has(index))]
        if missing:
            names = listed(self._path(index).name for index in missing)
            self.losses.append(f"Missing from {self._folder}: {names}.")

    @property
    def own_files(self) -> list[int]:
        return sorted(self._in_own_file.copy())

    def place_of(self, index: int) -> Path:
        """Return where this model's latest checkpoint belongs."""
        if self.state.models or not (self.files.exist() or self._folder.is_dir()):
            return self._run_checkpoints
        return self._path(index)

    def fetch_stored(self, run_store: RunStore) -> None:
        """Download the checkpoints that the last attempt left in the store, as far as they are still there."""

        def fetch(index: int, key: str) -> bool:
            try:
                data = run_store.read_checkpoint(key)
            except FileNotFoundError:
                return False
            progress = _progress_of(data)
            if progress.steps >= self.progress[index].steps:
                self.write(index, data)
                self.progress[index] = progress
            return True

        stored = self.state.stored
        if stored:
            self._say(f"Fetching {len(stored)} models from the store.")
            pool = ThreadPoolExecutor(_PARALLEL_FETCHES)
            try:
                gone = sum(not found for found in pool.map(fetch, stored, stored.values()))
            finally:
                pool.shutdown(wait=False, cancel_futures=True)  # After Ctrl-C, a fetch may be waiting for the store.
            if gone:
                self._say(f"{gone} of them are no longer there, and go on from the run's folder.")
        self.state = self.state.model_copy(update={"stored": {}})

    def reconcile(
        self,
        definitions: Sequence[ModelDefinition],
        model_plans: Sequence[ModelPlan],
        halving_factor: float | None,
        try_again: Callable[[Failure], bool],
    ) -> None:
        """Bring `progress` in line with the plan of this attempt."""
        steps_done = [progress.steps for progress in self.progress]
        require_not_behind(steps_done, model_plans)
        self.state.usage.jobs = sum(steps_done)

        all_failed = all(progress.error for progress in self.progress)  # The cause then likely lies outside the models.
        for index, progress in enumerate(self.progress):
            if progress.error and (all_failed or try_again(progress.error)):
                self.progress[index] = replace(progress, stopped=None, error=None)
        self.add_models(definitions)

        if halving_factor:
            stopped = {index for index, progress in enumerate(self.progress) if progress.stopped}
            _, losers = halving.decide_for_plans(self.progress, model_plans, stopped, halving_factor)
            for index in losers - stopped:
                if self.progress[index].steps < model_plans[index].steps:
                    self.progress[index].stopped = "halving"

    def add_models(self, definitions: Sequence[ModelDefinition]) -> None:
        """Give each new model its progress, and stop those that have failed their dry run."""
        self.progress += [Progress() for _ in definitions[len(self.progress) :]]
        for definition in definitions:
            if definition.failure:
                self.progress[definition.index].fail(Failure("dry run", definition.failure))

    def steps_left(self, model_plans: Sequence[ModelPlan]) -> int:
        pairs = zip(model_plans, self.progress, strict=True)
        return sum(plan.steps - progress.steps for plan, progress in pairs if not progress.stopped)

    def has_work(self, model_plans: Sequence[ModelPlan]) -> bool:
        """Tell whether any model has a step or an evaluation left."""
        pairs = zip(model_plans, self.progress, strict=True)
        evaluations_left = any(progress.needs_evaluation(plan.eval_schedule) for plan, progress in pairs)
        return evaluations_left or self.steps_left(model_plans) > 0

    def require_a_working_model(self) -> None:
        if all(progress.error for progress in self.progress):
            raise RunError(f"every model failed, the first {self.progress[0].error_text}")

    def has(self, index: int) -> bool:
        return index in self._in_own_file or index in self._embedded

    def read(self, index: int) -> Checkpoint | None:
        if not self.has(index):
            return None
        return self._checkpoint(index)

    def read_all(self) -> Iterator[Checkpoint | None]:
        return map(self.read, range(len(self.progress)))

    def stored_key(self, index: int) -> str | None:
        """Return the key from which workers can read this model's latest checkpoint, if it stays in the store."""
        return None

    def keep_in_store(self, index: int, key: str, progress: Progress) -> bool:
        """Note a worker's new checkpoint. Return False if it has to be downloaded instead."""
        return False

    def copy_keys(self) -> Callable[[], None]:
        """Return a function that writes down the checkpoints which are now kept in the store."""
        return lambda: None

    def packed(self, index: int) -> bytes:
        return self._checkpoint(index).pack()

    def write(self, index: int, data: bytes) -> None:
        """Write a model's own file. Any thread may call this, but only one at a time for each model."""
        write_file(self._path(index), data)
        self._in_own_file.add(index)
        self._embedded.pop(index, None)

    def move_to_own_files(self) -> None:
        """Call this before the run's checkpoint file stops holding tensors."""
        for index in list(self._embedded):
            self.write(index, self.packed(index))

    def save_usage(self) -> None:
        """Write the run's checkpoint file again with the current usage and clock, if there is such a file."""
        loaded, _ = self.files.load(self._format_1)
        if loaded:
            state, tensors = loaded
            self.files.save(state.model_copy(update={"usage": self.state.usage, "clock": self.state.clock}), tensors)

    def save_embedded(self, state: RunState, checkpoints: Sequence[Checkpoint]) -> None:
        """Save every model inside the run's checkpoint file, and delete the models' own files."""
        self.state = state
        self.files.save(state, [checkpoint.tensors for checkpoint in checkpoints])
        self._embedded = dict(enumerate(checkpoints))
        self._in_own_file = set()
        self.progress = [checkpoint.progress for checkpoint in checkpoints]
        if self._folder.is_dir():
            for index in range(len(checkpoints)):
                self._path(index).unlink(missing_ok=True)
            remove_if_empty(self._folder)

    def _checkpoint(self, index: int) -> Checkpoint:
        if index in self._in_own_file:
            checkpoint = Checkpoint.unpack(self._path(index).read_bytes())
        else:
            checkpoint = self._embedded[index]
        return replace(checkpoint, progress=replace(self.progress[index]))

    def _find_own_checkpoints(self, models: int) -> None:
        if self._folder.is_dir():
            for index in range(models):
                self._consider_own_file(index)

    def _consider_own_file(self, index: int) -> None:
        path = self._path(index)
        if not path.exists():
            return
        try:
            progress = _progress_of(path.read_bytes())
        except frames.FrameError:
            self.losses.append(f"{path} is damaged, so model {index} goes on from step {self.progress[index].steps}.")
            return
        if index not in self._embedded or progress.steps > self.progress[index].steps:
            self.progress[index] = progress
            self._in_own_file.add(index)
            self._embedded.pop(index, None)


def _progress_of(data: bytes) -> Progress:
    header = frames.unpack(data).header
    if header["format"] > FORMAT:
        raise InputError(
            f"a checkpoint has format {header['format']}, and this release reads {FORMAT}", remedy="upgrade sgc"
        )
    return Progress.from_json(header["progress"])
