"""`FunctionStrategy` logs each call's report, closes the waves of a study, and pays for what is downloaded.

The size of a report or of a checkpoint is known only once its call has ended. So the budget is asked then.
"""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import replace

from sgc.engine.preflight import about
from sgc.engine.solo import SoloStrategy
from sgc.engine.strategy import TrainContext, UsageSnapshot
from sgc.errors import RunError, SgcError, failed
from sgc.estimates.cost.budget import start_usd
from sgc.estimates.cost.usage import Usage, dollars
from sgc.functions.history import History
from sgc.functions.kind import Block, FunctionKind
from sgc.functions.outputs import Outputs
from sgc.functions.summary import FIRST_ITEMS
from sgc.messages import Setting, counted
from sgc.runs import results_log
from sgc.runs.results_log import Note
from sgc.runs.run_unit import steps_left
from sgc.scheduling.instructions import CommitSegment, Report
from sgc_worker.functions import report
from sgc_worker.functions.report import Entry, ItemFailure
from sgc_worker.usercode.user_errors import Failure
from sgc_worker.wire import frames

_DOWNLOAD_COST_SHARE = 0.1
"""Downloading the checkpoints of a loop that goes on may add this much to the cost of computing them."""
_MOST_FAILURES_SAID = 5
_ESTIMATE_GROWTH = 2
"""The user hears of a new estimate if it is this many times the last one."""
_CRASHES_OF_A_CULPRIT = 3
"""One crash gets a block a call of its own, and two do that for each item. The third crash is the item's."""
_RENUMBERED = (
    "The study has got other trials meanwhile, so some trials have other numbers there than in the run's folder."
)


class FunctionStrategy(SoloStrategy):
    def __init__(self, context: TrainContext) -> None:
        super().__init__(context)
        kind = context.run.kind
        assert isinstance(kind, FunctionKind)
        self._kind = kind
        self._blocks: list[Block] = context.run.units
        self._study = kind.call and kind.call.study
        self._meter = context.budget.meter
        self._outputs = (
            None if context.folder.keeps_checkpoints_in_store else Outputs(context.folder, context.run.config)
        )
        self._reason: SgcError | None = None
        """The run ends with this error, once the call that it came from is logged."""
        self._owed_bytes: dict[Block, int] = {}
        """These checkpoints are only in the store. The budget holds back what downloading them will cost."""
        self._unsaved_seconds = defaultdict[Block, float](float)
        self._said: set[str] = set()
        self._failures_said = 0
        self._was_told_of_failures = bool(kind.summary.common_failure)
        self._estimated_usd = 0.0

    def start(self) -> None:
        for block in self._blocks:
            if not block.has_checkpoint:
                self._checkpoints.drop(block)
        super().start()
        self._usage_at_start = replace(self._meter.usage)
        history = self._kind.history
        if history and history.is_wave_complete:
            self._close_wave(history)
        elif history:
            self._open_wave(history)

    def join(self) -> None:
        for block in list(self._owed_bytes):
            self._pay_for_checkpoint(block)
        super().join()
        self.failure = self.failure or self._reason
        if self._kind.history:
            try:
                self._fill_study(self._kind.history)
            except RunError as error:
                self.failure = self.failure or error

    def _commit(self, commit: CommitSegment, snapshot: UsageSnapshot) -> None:
        block = Block.of(commit.segment.unit)
        result = commit.segment_result
        if result.report:
            self._take_report(result.report, commit.time)
        if result.crash:
            self._note_crash(block, commit.segment.stop, result.crash)
        elif commit.steps:
            block.verdict = None
            block.crashes = 0

        key = self._store.retire(commit.segment)
        if key and (result.key or not block.has_checkpoint):
            self._superseded.append(key)
            self._downloads.forget(block)
            self._hold_back(block, 0)
            key = None
        if result.key:
            self._keep_checkpoint(block, result.key, commit)
        elif not block.has_checkpoint:
            self._checkpoints.drop(block)
        self._store.register(block, result.progress.steps, result.key or key)
        block.work = self._kind.work(block)
        self._context.event_log.segment(commit, snapshot.cost_usd)

    def _take_report(self, sent: Report, now: float) -> None:
        content = sent.content
        if sent.key:
            if not self._affords(sent.size_bytes, now):
                return
            self._meter.usage.receive(self._meter.workload, sent.size_bytes)
            self._meter.usage.checkpoint_writes += 1
            try:
                content = self._store.read(sent.key)
            except OSError as error:
                raise failed("cannot read a call's results from the store", error) from error
            self._store.delete(sent.key)

        entries = list(report.entries_of(frames.unpack(content)))
        if self._outputs:
            self._outputs.write(entries)
            if any(entry.files for entry in entries):
                content = report.pack([entry._replace(files={}) for entry in entries])
        results_log.append(self._context.folder.results_log, content)
        for entry in entries:
            self._kind.take(self._context.run, entry)
            if entry.notes or entry.failure:
                self._mention(entry)

        if self._kind.history and self._kind.history.is_wave_complete:
            self._close_wave(self._kind.history)
        self._stop_if_the_first_failed()
        if not sent.only_failed:
            self._estimate()

    def _mention(self, entry: Entry) -> None:
        reporter = self._context.reporter
        for note in entry.notes:
            if note in self._kind.summary.notes:
                self._once(reporter.warn, note)
        if entry.failure and self._failures_said < _MOST_FAILURES_SAID:
            self._failures_said += 1
            reporter.say(f"{self._kind.config.noun.capitalize()} {entry.number} failed: {entry.failure}")

    def _note_crash(self, block: Block, stop: int, crash: Failure) -> None:
        block.crashes += 1
        if block.crashes >= _CRASHES_OF_A_CULPRIT:
            problem = f"the whole worker kept dying ({crash.message})"
            block.verdict = ItemFailure(crash.kind, problem, remedy="use less memory, or raise the stack's MemorySize")
        elif block.crashes > 1:
            block.suspect_until = stop

    def _stop_if_the_first_failed(self) -> None:
        failure = self._kind.summary.common_failure
        if failure and not self._was_told_of_failures and steps_left(self._blocks):
            noun = self._kind.config.noun
            self._end(RunError(f"the first {FIRST_ITEMS} {noun}s all failed in one way, so the run stopped: {failure}"))

    def _estimate(self) -> None:
        """The items that have ended in this attempt stand for the rest."""
        context = self._context
        settings = context.run.plan.settings
        usage, before, workload = self._meter.usage, self._usage_at_start, self._meter.workload
        ended = usage.jobs - before.jobs
        if not (context.fleet.costs_money and ended):
            return
        left = max(0.0, workload.jobs - usage.jobs)
        spent = dollars(usage, workload)
        at_once = min(workload.workers, settings.wave or left, left)
        starts = max(0, round(at_once) - FIRST_ITEMS)  # Only the workers of the first items were warmed up.
        estimate = spent + (spent - dollars(before, workload)) * left / ended
        estimate += start_usd(workload, starts, context.fleet.start_seconds(workload, starts)) if starts else 0.0
        if not left or estimate <= _ESTIMATE_GROWTH * self._estimated_usd:
            return
        seconds = (usage.invocation_seconds - before.invocation_seconds) / ended * left / at_once
        price = f"{estimate:.2g}" if estimate < 10 else f"{estimate:,.0f}"
        basis = counted(round(ended), self._kind.config.noun)
        context.reporter.say(f"Estimated from {basis}: ${price} in all, and {about(seconds)} more.")
        growth = estimate - self._estimated_usd
        self._estimated_usd = estimate
        if not (settings.yes or settings.max_cost is not None or context.reporter.approves(growth)):
            self._end(RunError("the run was stopped", remedy="give " + Setting("max_cost") + " for a limit"))

    def _open_wave(self, history: History) -> None:
        if not history.open_items or self._context.budget.closed:
            return
        key = self._context.fleet.run_store.put_once(history.study())
        self._meter.usage.checkpoint_writes += 1
        for item, number in zip(history.open_items, history.numbers, strict=True):
            block = self._blocks[item]
            block.arguments = key
            block.trial = number
            block.work = self._kind.work(block)

    def _close_wave(self, history: History) -> None:
        note = Note({})
        if self._study:
            self._fill_study(history)
            trials = history.changes().trials
            ended = (trials[number] for number in history.numbers if number in trials)
            note = self._study.call_back(trial for trial in ended if trial["state"] != "WAITING")
        if history.uncaught:
            number, failure = history.uncaught
            self._end(RunError(f"trial {number} raised an exception that `catch` does not list: {failure}"))
        results_log.append(self._context.folder.results_log, note.pack())
        self._kind.take(self._context.run, note)
        self.has_ended_the_run |= history.has_stopped
        self._open_wave(history)

    def _fill_study(self, history: History) -> None:
        if self._study and not self._study.fill(history.changes()):
            self._once(self._context.reporter.warn, _RENUMBERED)

    def _keep_checkpoint(self, block: Block, key: str, commit: CommitSegment) -> None:
        size = commit.segment_result.checkpoint_bytes
        usage, workload = self._meter.usage, self._meter.workload
        usage.checkpoint_writes += 1
        usage.checkpoint_bytes += 2 * size
        if self._checkpoints.keep_in_store(block, key) or not self._affords(size, commit.time):
            return
        self._downloads.note(block, key)
        self._hold_back(block, size)
        self._unsaved_seconds[block] += commit.time - commit.segment.started_at
        computing_usd = dollars(Usage(invocation_seconds=self._unsaved_seconds[block]), workload)
        if dollars(self._download_of(size), workload) <= _DOWNLOAD_COST_SHARE * computing_usd:
            self._pay_for_checkpoint(block)
            self._downloads.ask(block, final=False)

    def _pay_for_checkpoint(self, block: Block) -> None:
        self._meter.usage.receive(self._meter.workload, self._owed_bytes[block])
        self._hold_back(block, 0)
        self._unsaved_seconds.pop(block, None)

    def _hold_back(self, block: Block, size_bytes: int) -> None:
        self._meter.owed.receive(self._meter.workload, size_bytes - self._owed_bytes.pop(block, 0))
        if size_bytes:
            self._owed_bytes[block] = size_bytes

    def _affords(self, size_bytes: int, now: float) -> bool:
        """If the budget does not cover this download, no other call starts."""
        budget = self._context.budget
        download = self._download_of(size_bytes)
        if not dollars(download, self._meter.workload) or budget.covers(download, now):
            return True
        budget.closed = True
        self.lacks_money = True
        return False

    def _download_of(self, size_bytes: int) -> Usage:
        usage = Usage()
        usage.receive(self._meter.workload, size_bytes)
        return usage

    def _end(self, reason: SgcError) -> None:
        self._reason = self._reason or reason
        self.has_ended_the_run = True

    def _once(self, show: Callable[[str], None], line: str) -> None:
        if line not in self._said:
            self._said.add(line)
            show(line)
