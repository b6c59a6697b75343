"""The data-parallel strategy turns the scheduler's `Accept` and `Decode` into updated models and checkpoints.

While the loop runs, `handle` only queues work. The rest runs on the executor's thread, which owns the models.
"""

import functools
import time
from collections.abc import Callable
from dataclasses import replace

from torch import Tensor

from sgc.engine.checkpoints.files import RunCheckpoint
from sgc.engine.strategy import Strategy, TrainContext, UsageSnapshot
from sgc.errors import RunError, SgcError
from sgc.messages import Setting
from sgc.runs.run_state import RunState
from sgc.runs.run_unit import RunUnit
from sgc.scheduling.instructions import Accept, CommitSegment, Decode, Instruction, Job, Prune
from sgc.scheduling.unit import Unit
from sgc.training.data_parallel.aggregation import Accumulators, BatchGradient, GradientAccumulator
from sgc.training.data_parallel.executor import OrderedExecutor
from sgc.training.data_parallel.master_model import OptimizedModel, upload_for_gradients
from sgc.training.data_parallel.verifier import Verifier
from sgc_worker.usercode.output import Line
from sgc_worker.usercode.user_errors import USER_ERRORS, Failure, traceback_of
from sgc_worker.wire.tensors import all_finite


class DataParallelStrategy(Strategy):
    def __init__(self, context: TrainContext) -> None:
        super().__init__(context)
        self._fleet = context.fleet
        self._store = context.fleet.run_store
        self._state = context.checkpoints.state
        self._models: dict[Unit, OptimizedModel] = {unit: OptimizedModel(unit) for unit in context.run.units}
        for unit, model in self._models.items():
            checkpoint = context.checkpoints.read(unit)
            if checkpoint:
                model.restore(checkpoint)
        self._verifiers: dict[Unit, Verifier] = {}

    @property
    def can_save(self) -> bool:
        """After an unexpected error a model may be half updated, so the last checkpoint must stay the last."""
        return self.failure is None or isinstance(self.failure, SgcError)

    def upload(self) -> None:
        upload_for_gradients(self._models.values(), self._store, self._context.reporter.say)
        if any(unit.plan.eval_schedule.last for unit in self._units):
            self._upload_for_segments(keeps_checkpoints=False)

    def start(self) -> None:
        if self._context.run.plan.settings.verify:
            self._verifiers = {unit: Verifier(model) for unit, model in self._models.items()}
        self._executor = OrderedExecutor(self._fleet.parallel_fetches, self.abort)
        gradients = {unit: len(model.trainable) for unit, model in self._models.items()}
        self._accumulators = Accumulators(self._fleet, self._executor, gradients)
        for unit in self._units:
            if not unit.progress.stopped:
                self._publish(unit, unit.progress.steps, to_evaluate=unit.needs_evaluation)

    def handle(self, instruction: Instruction, snapshot: Callable[[], UsageSnapshot]) -> None:
        if isinstance(instruction, Accept):
            self._accumulators.accept(instruction)
        elif isinstance(instruction, Decode):
            now = snapshot()
            self._executor.then(lambda: self._finish_step(instruction.job, now))
        elif isinstance(instruction, CommitSegment):
            self._executor.then(lambda: self._take_evaluation(instruction))
        elif isinstance(instruction, Prune):
            self._executor.then(lambda: self._prune(instruction))

    def abort(self, reason: BaseException) -> None:
        """Skip the queued work, and wake every thread that waits for weights."""
        self.failure = self.failure or reason
        self._executor.abandon()
        self._fleet.abort(reason)

    def join(self) -> None:
        self._executor.join()
        self._writer.shutdown()

    def save(self, snapshot: UsageSnapshot) -> None:
        state, tensors = self._copy_state(snapshot)
        self._context.checkpoints.save_embedded(state, tensors)
        self._persist(round(state.usage.jobs))

    def _finish_step(self, job: Job, snapshot: UsageSnapshot) -> None:
        unit = RunUnit.of(job.unit)
        accumulator = self._accumulators.pop(job)
        progress = unit.progress
        if not progress.stopped:
            self._update(self._models[unit], job, accumulator)
            self._context.recorder.stopped(unit)

        # The scheduler may have opened the next job already, even of a model that has stopped.
        next_step = job.step + 1
        self._publish(unit, next_step, to_evaluate=unit.plan.eval_schedule.is_due(next_step))
        loss = None if progress.stopped else progress.last_loss
        self._fleet.applied(job, loss)
        if not progress.stopped:
            usage, cost_usd, _ = snapshot
            self._context.event_log.job(job, usage.seconds, loss, cost_usd)
        if loss is not None:
            self._context.recorder.trained(unit, [(job.step, loss)])

        self._checkpoint_if_due(lambda: functools.partial(self._write, *self._copy_state(snapshot)))

    def _update(self, model: OptimizedModel, job: Job, accumulator: GradientAccumulator) -> None:
        recorder = self._context.recorder
        recorder.printed(model.unit, self._store.gradients.step_output.take(job))
        if accumulator.failure:
            job.unit.progress.fail(accumulator.failure)
            return
        started = time.perf_counter()
        gradient = accumulator.finish(job, self._context.run.plan.settings.wire)
        self._state.decode_seconds += accumulator.seconds + time.perf_counter() - started

        if job.unit.progress.diverges(gradient.loss, gradient.weight, finite=all_finite(gradient.tensors)):
            job.unit.progress.stopped = "diverged"
            return
        if self._verifiers:
            self._state.note_error(self._verify(model, job, gradient))
        try:
            model.update(gradient)
        except USER_ERRORS as error:
            if not (model.definition.optimizer or model.definition.schedule):
                raise
            recorder.printed(model.unit, [Line(job.step, "training", "traceback", traceback_of(error))])
            job.unit.progress.fail(Failure.of(error))

    def _verify(self, model: OptimizedModel, job: Job, gradient: BatchGradient) -> float:
        try:
            return self._verifiers[job.unit].error(gradient, job.step, model.batches[job.step], job.layout.chunks)
        except USER_ERRORS as error:
            raise RunError(
                Setting("verify")
                + f" could not take step {job.step} of model {job.model} in one process: {Failure.of(error)}"
            ) from error

    def _take_evaluation(self, commit: CommitSegment) -> None:
        key = self._store.checkpoints.retire(commit.segment)
        if key:
            self._store.checkpoints.delete(key)
        unit = commit.segment.unit
        if not unit.progress.stopped:
            self._models[unit].take_evaluation(commit.segment_result.progress)
            self._context.recorder.stopped(unit)

    def _publish(self, unit: Unit, step: int, *, to_evaluate: bool) -> None:
        model = self._models[unit]
        if to_evaluate:
            self._store.checkpoints.publish(unit, step, model.weights().pack)
        if step < unit.plan.steps:
            self._store.gradients.publish(unit, step, model.step_frame(step))

    def _copy_state(self, snapshot: UsageSnapshot) -> RunCheckpoint:
        checkpoints = [model.checkpoint() for model in self._models.values()]
        state = replace(
            self._state,
            models=[checkpoint.progress for checkpoint in checkpoints],
            own_files=[],
            usage=replace(snapshot.usage, jobs=sum(checkpoint.progress.steps for checkpoint in checkpoints)),
            next_round=snapshot.next_round,
            record_bytes=self._context.event_log.flush(),
        )
        return state, [checkpoint.tensors for checkpoint in checkpoints]

    def _write(self, state: RunState, tensors: list[dict[str, Tensor]]) -> None:
        self._context.checkpoints.files.save(state, tensors)
        self._persist(round(state.usage.jobs))
