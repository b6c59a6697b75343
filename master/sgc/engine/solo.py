"""The `solo` strategy passes each model's checkpoint from one segment to the next by its key in the store."""

import functools
import itertools
import math
import queue
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import nullcontext
from dataclasses import replace

from sgc.activity import activity
from sgc.engine.checkpoints.manager import CheckpointManager
from sgc.engine.strategy import Strategy, TrainContext, UsageSnapshot
from sgc.errors import RunError, failed
from sgc.estimates.workload import Workload
from sgc.fleets.store.run_store import RunStore
from sgc.messages import Setting
from sgc.planning.plan import Plan
from sgc.scheduling.instructions import CommitSegment, DownloadCheckpoint, Instruction, Prune
from sgc.training.segment_check import segment_error
from sgc.training.uploads import upload_for_segments
from sgc_worker.train.checkpoint import Checkpoint
from sgc_worker.train.progress import Progress
from sgc_worker.usercode.user_errors import CannotSplitError, Failure

_DOWNLOAD_AFTER_FAILURE_SECONDS = 3.0
"""After a failure or Ctrl-C, downloads go on for this long. What is still missing then stays in the store."""
_THREADS = 4
_FINAL, _LATER, _STOP = range(3)


class SoloStrategy(Strategy):
    def __init__(self, context: TrainContext) -> None:
        super().__init__(context)
        self._checkpoints = context.checkpoints
        self._run_store = context.fleet.run_store
        layouts = context.run.manifest.channels_last or [False] * len(context.model_plans)
        self._definitions = [
            replace(definition, channels_last=layout)
            for definition, layout in zip(context.run.definitions, layouts, strict=True)
        ]
        self._progress = [replace(progress) for progress in context.checkpoints.progress]

        self._superseded: list[str] = []
        """Later segments have replaced these keys, but the run's last checkpoint file may still name them."""
        self._verifier = ThreadPoolExecutor(1, "sgc-verify")
        self._verifying: dict[Future[None], set[str | None]] = {}
        self._failed_at = math.inf
        self._has_unsaved_segments = False

    @staticmethod
    def adapt(plan: Plan, workload: Workload) -> Plan:
        """The local fleet has fewer processes than the plan may have workers."""
        return replace(plan, spec=replace(plan.spec, workers=min(plan.spec.workers, workload.workers)))

    @staticmethod
    def can_train_after(failure: Failure) -> bool:
        return failure.kind == CannotSplitError.__name__

    def upload(self) -> None:
        upload_for_segments(self._definitions, self._context.model_plans, self._run_store, self._context.reporter.say)

    def start(self) -> None:
        self._downloads = Downloads(self._run_store, self._checkpoints, self._warn_of_disk)
        self._run_store.requests.solo = True
        self._checkpoints.move_to_own_files()
        for index, (model_plan, progress) in enumerate(zip(self._context.model_plans, self._progress, strict=True)):
            has_work = progress.steps < model_plan.steps or progress.needs_evaluation(model_plan.eval_schedule)
            key = self._checkpoints.stored_key(index)
            if key or not self._checkpoints.has(index):
                self._run_store.register_checkpoint(index, progress.steps, key)
            elif has_work and not progress.stopped:
                content = functools.partial(self._checkpoints.packed, index)
                self._run_store.publish_checkpoint(index, progress.steps, content)

    def progress(self, model: int) -> Progress:
        return self._progress[model]

    def handle(self, instruction: Instruction, snapshot: Callable[[], UsageSnapshot]) -> None:
        if isinstance(instruction, CommitSegment):
            self._commit(instruction, snapshot())
            self._has_unsaved_segments = True
            self.tick(snapshot)
        elif isinstance(instruction, DownloadCheckpoint):
            self._downloads.ask(instruction.model, final=instruction.final)
        elif isinstance(instruction, Prune):
            for model in instruction.models:
                self._progress[model] = replace(self._progress[model], stopped="halving")
            self._report_pruned(instruction)

    def tick(self, snapshot: Callable[[], UsageSnapshot]) -> None:
        """Many segments end together, and then none for a long time. So the last of them are saved here."""
        if self._has_unsaved_segments and self._checkpoint_if_due(lambda: self._copy_state(snapshot())):
            self._has_unsaved_segments = False

    def abort(self, reason: BaseException) -> None:
        self.failure = self.failure or reason
        self._failed_at = min(self._failed_at, time.monotonic())
        self._context.fleet.abort(reason)

    def join(self) -> None:
        self._run_store.keep_checkpoints = True
        # After a failure the wait is short, and the error should be the next line.
        with nullcontext() if self.failure else activity("Downloading the models"):
            self._downloads.finish(lambda: time.monotonic() < self._failed_at + _DOWNLOAD_AFTER_FAILURE_SECONDS)
        self._writer.shutdown()
        self._context.fleet.settle()
        self._verifier.shutdown(cancel_futures=bool(self.failure))

        missing = self._downloads.stored
        self._run_store.keep_checkpoints = bool(missing)
        if missing and self._downloads.last_error:
            what = f"{len(missing)} models could not be brought into the run's folder"
            self.abort(failed(what, self._downloads.last_error))

    def save(self, snapshot: UsageSnapshot) -> None:
        write = self._copy_state(snapshot)
        write()
        self._checkpoints.progress = self._progress

    def _commit(self, commit: CommitSegment, snapshot: UsageSnapshot) -> None:
        model = commit.segment.model
        progress = commit.segment_result.progress
        key = commit.segment_result.key
        before = self._run_store.retire_checkpoint(commit.segment)
        if key is None:  # Its workers crashed, so the model stays at its last checkpoint.
            progress = replace(self._progress[model], stopped=progress.stopped, error=progress.error)
        else:
            self._run_store.register_checkpoint(model, progress.steps, key)
            if not self._checkpoints.keep_in_store(model, key, progress):
                self._downloads.note(model, key)
            if before:
                self._superseded.append(before)
            if commit.segment.verified and not progress.stopped:
                self._verifying[self._verifier.submit(self._verify, model, before, key)] = {before, key}

        self._progress[model] = progress
        self._context.event_log.segment(commit, snapshot.cost_usd)
        self._context.recorder.stopped(model, progress)

    def _verify(self, model: int, before: str | None, after: str) -> None:
        try:
            start = None
            if before:
                start = Checkpoint.unpack(self._run_store.read_checkpoint(before))
            end = Checkpoint.unpack(self._run_store.read_checkpoint(after))
            error = segment_error(self._definitions[model].trainer(self._context.model_plans[model], start), end)
        except Exception as problem:
            self.abort(RunError(Setting("verify") + f" could not repeat a segment of model {model}: {problem}"))
        else:
            self._checkpoints.state.note_error(error)

    def _copy_state(self, snapshot: UsageSnapshot) -> Callable[[], None]:
        """Return a function that saves the run's state as it is now, and then deletes what that no longer names."""
        state = self._checkpoints.state
        state.models = []
        state.usage = snapshot.usage
        state.record_bytes = None
        state.stored = self._downloads.stored
        state.own_files = self._checkpoints.own_files
        copy = state.model_copy()
        write_keys = self._checkpoints.copy_keys()
        self._context.event_log.flush()

        self._verifying = {future: keys for future, keys in self._verifying.items() if not future.done()}
        in_use = {key for keys in self._verifying.values() for key in keys}
        spent = set(self._superseded) - in_use
        self._superseded = [key for key in self._superseded if key in in_use]

        def write() -> None:
            write_keys()
            self._checkpoints.files.save(copy, [])
            self._persist(round(copy.usage.jobs))
            for key in spent:
                self._run_store.delete_checkpoint(key)

        return write


class Downloads:
    """Downloads wait in a queue. Each takes the model's latest checkpoint at the time when it starts."""

    def __init__(
        self, run_store: RunStore, checkpoints: CheckpointManager, on_disk_error: Callable[[OSError], None]
    ) -> None:
        self._run_store = run_store
        self._checkpoints = checkpoints
        self._on_disk_error = on_disk_error
        self._stored: dict[int, str] = {}
        self._lock = threading.Lock()
        self._order = itertools.count()
        self._queues = [queue.PriorityQueue[tuple[int, int, int]]() for _ in range(_THREADS)]
        self._threads = [
            threading.Thread(target=self._serve, args=(requests,), name="sgc-download", daemon=True)
            for requests in self._queues
        ]
        self._abandoned = False
        self.last_error: Exception | None = None
        for thread in self._threads:
            thread.start()

    @property
    def stored(self) -> dict[int, str]:
        """Return the key of each latest checkpoint that the folder lacks."""
        with self._lock:
            return dict(self._stored)

    def note(self, model: int, key: str) -> None:
        with self._lock:
            self._stored[model] = key

    def ask(self, model: int, *, final: bool) -> None:
        self._queues[model % _THREADS].put((_FINAL if final else _LATER, next(self._order), model))

    def finish(self, go_on: Callable[[], bool]) -> None:
        """Download every missing checkpoint, for as long as `go_on` returns true."""
        for model in self.stored:
            self.ask(model, final=True)
        for requests in self._queues:
            requests.put((_STOP, 0, 0))
        for thread in self._threads:
            while thread.is_alive() and go_on():
                thread.join(0.05)
        self._abandoned = True

    def _serve(self, requests: "queue.PriorityQueue[tuple[int, int, int]]") -> None:
        while True:
            priority, _, model = requests.get()
            if priority == _STOP or self._abandoned:
                return
            try:
                self._fetch(model)
            except Exception as error:  # The checkpoint stays in the store, and the run ends by saying why.
                self.last_error = error

    def _fetch(self, model: int) -> None:
        while key := self._stored.get(model):
            try:
                data = self._run_store.read_checkpoint(key)
            except FileNotFoundError:
                if self._stored.get(model) == key:
                    raise
                continue  # A later checkpoint has taken its place.
            if not self._abandoned:
                self._write(model, data)
                with self._lock:
                    if self._stored[model] == key:
                        del self._stored[model]
            return

    def _write(self, model: int, data: bytes) -> None:
        try:
            self._checkpoints.write(model, data)
        except OSError as error:
            self._on_disk_error(error)
            raise
