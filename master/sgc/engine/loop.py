"""The training loop connects the scheduler, the fleet and the strategy until all steps are done."""

import gc
import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace

from sgc.engine.strategy import Strategy, TrainContext, UsageSnapshot
from sgc.errors import Interrupted, RunError
from sgc.estimates.cost.usage import dollars
from sgc.fleets.budget_gate import BudgetGate
from sgc.planning.plan import Plan
from sgc.planning.tuning.online import AutoTuner
from sgc.runs.run_unit import RunUnit
from sgc.scheduling.events import Dispatched, Ended, Event, Fetched, Stalled, Tick, drive
from sgc.scheduling.instructions import CommitSegment, Decode, Instruction, RoundEnded, Start
from sgc.scheduling.scheduler import Scheduler


class TrainingLoop:
    def __init__(
        self, plan: Plan, context: TrainContext, strategy: Strategy, *, earlier: "TrainingLoop | None" = None
    ) -> None:
        """`earlier` is the loop that this one takes over from. Task ids must not repeat within an attempt."""
        fleet = context.fleet
        self._context = context
        self._strategy = strategy
        self._meter = context.budget.meter
        self._next_round = context.checkpoints.state.next_round
        self.tasks_issued: int = earlier.tasks_issued if earlier else 0
        self.over_budget = False

        workload = self._meter.workload
        events = fleet.start(workload, plan.latencies, self._meter.usage.seconds)
        self._gate = BudgetGate(events, fleet.timeouts, context.budget, plan.latencies)
        self.scheduler = Scheduler(
            plan.spec,
            workload.scheduler_config,
            context.run.units,
            reduce_config=workload.reduce_config,
            first_round=self._next_round,
            tasks_issued=self.tasks_issued,
        )
        self.tuner = AutoTuner(plan, workload, fleet.clock, fleet.bandwidth_mbps)

    def snapshot(self) -> UsageSnapshot:
        meter = self._meter
        usage = replace(meter.usage)
        return UsageSnapshot(usage, dollars(usage, meter.workload) + usage.master_usd, self._next_round)

    def run(self) -> None:
        """However this ends, no call is left running and every model stands between two steps.

        A failure is not raised, but left in the strategy's `failure`.
        """
        meter = self._meter
        with self._context.monitor.watching(self._strategy.abort):
            gc.freeze()  # A full collection would otherwise walk all of torch, and stall every call meanwhile.
            try:
                self._train()
            except BaseException as error:
                self._strategy.abort(error)
            try:
                for ended in self._gate.drain():
                    meter.record(ended)
                    self._context.event_log.task(ended)
            finally:
                gc.unfreeze()
                self._strategy.join()
        self.over_budget |= self._strategy.lacks_money
        meter.usage.seconds = max(meter.usage.seconds, self._gate.settled_at)

    def _train(self) -> None:
        for message in drive(self.scheduler, self._gate):
            self._meter.record(message)
            self.tuner.observe(self.scheduler, message)
            self._context.monitor.observe(message)
            self._handle(message)
            # The segments of one call are committed together.
            if self._strategy.failure or (self._strategy.has_ended_the_run and not isinstance(message, CommitSegment)):
                return

    def _handle(self, message: Instruction | Event) -> None:
        if isinstance(message, Start):
            self.tasks_issued = message.tasks[-1].id
            rounds = [task.round + 1 for task in message.tasks if task.round is not None]
            self._next_round = max([self._next_round, *rounds])
        elif isinstance(message, Ended):
            self._context.event_log.task(message)
        elif isinstance(message, RoundEnded):
            self._context.event_log.round(message)
        elif isinstance(message, Tick):
            self._strategy.tick(self.snapshot)
            if self._gate.exhausted:
                self.over_budget = True
                self.scheduler.give_up()
        elif not isinstance(message, Dispatched | Fetched | Stalled):
            if isinstance(message, Decode) and message.job.unit.progress.stopped:
                self.scheduler.stop_unit(message.job.unit, message.job.unit.progress.stopped)
            if isinstance(message, CommitSegment):
                self._record(message)
            self._strategy.handle(message, self.snapshot)

    def _record(self, commit: CommitSegment) -> None:
        """This comes before any checkpoint that holds the segment, so a crash loses none of its lines or scores."""
        recorder = self._context.recorder
        unit = RunUnit.of(commit.segment.unit)
        recorder.printed(unit, commit.segment_result.output)
        recorder.trained(unit, commit.segment_result.losses)
        try:
            recorder.scored(unit, commit.segment_result.evaluations)
        except RunError as error:  # The user's `on_score` has failed. The segment still counts.
            self._strategy.abort(error)


@contextmanager
def stopping_on_signals(stop: Callable[[BaseException], None]) -> Iterator[None]:
    """Make Ctrl-C and SIGTERM call `stop` instead of raising, so that they never interrupt an update."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return

    def handle(number: int, frame: object) -> None:
        # This runs on a thread, because the interrupted code may hold the very locks that `stop` takes.
        threading.Thread(target=stop, args=(Interrupted("interrupted"),)).start()

    before = {number: signal.signal(number, handle) for number in (signal.SIGINT, signal.SIGTERM)}
    try:
        yield
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)
