"""The data-parallel strategy turns the scheduler's `Accept` and `Decode` into updated models and checkpoints.

While the loop runs, `handle` only queues work. The rest runs on the executor's thread, which owns the models.
"""

import functools
import time
from collections.abc import Callable
from dataclasses import replace

from sgc.engine.checkpoints.run_state import RunState
from sgc.engine.strategy import Strategy, TrainContext, UsageSnapshot
from sgc.errors import RunError, SgcError
from sgc.messages import Setting
from sgc.scheduling.instructions import Accept, CommitSegment, Decode, Instruction, Job, Prune
from sgc.training.data_parallel.aggregation import Accumulators, BatchGradient, GradientAccumulator
from sgc.training.data_parallel.executor import OrderedExecutor
from sgc.training.data_parallel.master_model import OptimizedModel
from sgc.training.data_parallel.verifier import Verifier
from sgc.training.uploads import upload_for_gradients, upload_for_segments
from sgc_worker.train.checkpoint import Checkpoint
from sgc_worker.train.progress import Progress
from sgc_worker.usercode.output import Line
from sgc_worker.usercode.user_errors import USER_ERRORS, Failure, traceback_of
from sgc_worker.wire.tensors import all_finite


class DataParallelStrategy(Strategy):
    def __init__(self, context: TrainContext) -> None:
        super().__init__(context)
        run = context.run
        self._fleet = context.fleet
        self._state = context.checkpoints.state
        self._models: list[OptimizedModel] = []
        for definition, model_plan, analysis in zip(run.definitions, context.model_plans, run.analyses, strict=True):
            model = OptimizedModel(definition, model_plan, analysis)
            checkpoint = context.checkpoints.read(definition.index)
            if checkpoint:
                model.restore(checkpoint)
            else:
                model.progress = replace(context.checkpoints.progress[definition.index])
            self._models.append(model)

        self._verifiers: list[Verifier] = []

    @property
    def can_save(self) -> bool:
        """After an unexpected error a model may be half updated, so the last checkpoint must stay the last."""
        return self.failure is None or isinstance(self.failure, SgcError)

    def upload(self) -> None:
        context = self._context
        upload_for_gradients(self._models, self._fleet.run_store, context.reporter.say)
        if any(model_plan.eval_schedule.last for model_plan in context.model_plans):
            upload_for_segments(
                context.run.definitions, context.model_plans, self._fleet.run_store, context.reporter.say
            )

    def start(self) -> None:
        if self._context.run.plan.settings.verify:
            self._verifiers = [Verifier(model) for model in self._models]
        self._executor = OrderedExecutor(self._fleet.parallel_fetches, self.abort)
        self._accumulators = Accumulators(self._fleet, self._executor, lambda index: len(self._models[index].trainable))
        for model in self._models:
            progress = model.progress
            if not progress.stopped:
                self._publish(
                    model, progress.steps, to_evaluate=progress.needs_evaluation(model.model_plan.eval_schedule)
                )

    def progress(self, model: int) -> Progress:
        return self._models[model].progress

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
        state, checkpoints = self._copy_state(snapshot)
        self._context.checkpoints.save_embedded(state, checkpoints)
        self._persist(round(state.usage.jobs))

    def _finish_step(self, job: Job, snapshot: UsageSnapshot) -> None:
        model = self._models[job.model]
        accumulator = self._accumulators.pop(job)
        progress = model.progress
        if not progress.stopped:
            self._update(model, job, accumulator)
            self._context.recorder.stopped(job.model, progress)

        # The scheduler may have opened the next job already, even of a model that has stopped.
        next_step = job.step + 1
        self._publish(model, next_step, to_evaluate=model.model_plan.eval_schedule.is_due(next_step))
        loss = None if progress.stopped else progress.last_loss
        self._fleet.applied(job, loss)
        if not progress.stopped:
            usage, cost_usd, _ = snapshot
            self._context.event_log.job(job, usage.seconds, loss, cost_usd)
        if loss is not None:
            self._context.recorder.trained(job.model, [(job.step, loss)])

        self._checkpoint_if_due(lambda: functools.partial(self._write, *self._copy_state(snapshot)))

    def _update(self, model: OptimizedModel, job: Job, accumulator: GradientAccumulator) -> None:
        recorder = self._context.recorder
        recorder.printed(job.model, self._fleet.run_store.step_output.take(job))
        if accumulator.failure:
            model.progress.fail(accumulator.failure)
            return
        started = time.perf_counter()
        gradient = accumulator.finish(job, self._context.run.plan.settings.wire)
        self._state.decode_seconds += accumulator.seconds + time.perf_counter() - started

        if model.progress.diverges(gradient.loss, gradient.weight, finite=all_finite(gradient.tensors)):
            model.progress.stopped = "diverged"
            return
        if self._verifiers:
            self._state.note_error(self._verify(model, job, gradient))
        try:
            model.update(gradient)
        except USER_ERRORS as error:
            if not (model.definition.optimizer or model.definition.schedule):
                raise
            recorder.printed(job.model, [Line(job.step, "training", "traceback", traceback_of(error))])
            model.progress.fail(Failure.of(error))

    def _verify(self, model: OptimizedModel, job: Job, gradient: BatchGradient) -> float:
        try:
            return self._verifiers[job.model].error(gradient, job.step, model.batches[job.step], job.layout.chunks)
        except USER_ERRORS as error:
            raise RunError(
                Setting("verify")
                + f" could not take step {job.step} of model {job.model} in one process: {Failure.of(error)}"
            ) from error

    def _take_evaluation(self, commit: CommitSegment) -> None:
        key = self._fleet.run_store.retire_checkpoint(commit.segment)
        if key:
            self._fleet.run_store.delete_checkpoint(key)
        model = self._models[commit.segment.model]
        if not model.progress.stopped:
            model.take_evaluation(commit.segment_result.progress)
            self._context.recorder.stopped(commit.segment.model, model.progress)

    def _prune(self, prune: Prune) -> None:
        for index in prune.models:
            self.progress(index).stopped = "halving"
        self._report_pruned(prune)

    def _publish(self, model: OptimizedModel, step: int, *, to_evaluate: bool) -> None:
        index = model.definition.index
        if to_evaluate:
            self._fleet.run_store.publish_checkpoint(index, step, model.weights().pack)
        if step < model.model_plan.steps:
            self._fleet.run_store.publish(index, step, model.step_frame(step))

    def _copy_state(self, snapshot: UsageSnapshot) -> tuple[RunState, list[Checkpoint]]:
        checkpoints = [model.checkpoint() for model in self._models]
        progress = [checkpoint.progress for checkpoint in checkpoints]
        changes = {
            "models": progress,
            "own_files": [],
            "usage": replace(snapshot.usage, jobs=sum(model_progress.steps for model_progress in progress)),
            "next_round": snapshot.next_round,
            "record_bytes": self._context.event_log.flush(),
        }
        return self._state.model_copy(update=changes), checkpoints

    def _write(self, state: RunState, checkpoints: list[Checkpoint]) -> None:
        self._context.checkpoints.files.save(state, [checkpoint.tensors for checkpoint in checkpoints])
        self._persist(round(state.usage.jobs))
