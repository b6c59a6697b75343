"""Under `solo`: passes each model's state from one leg to the next, by its key alone."""

import functools
import math
import time
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import replace

from sgc.errors import RunError, explained
from sgc.scheduling.actions import Action, Halve, HandIn, Keep
from sgc.training.downloads import Downloads
from sgc.training.steward import Account, Setup
from sgc.training.verifier import leg_error
from sgc_worker.progress import Progress
from sgc_worker.states import State

_PATIENCE_SECONDS = 3.0
"""After a failure or Ctrl-C. What has not come down by then is left in the store."""


class Relay:
    def __init__(self, setup: Setup) -> None:
        self._setup, self._archive, self._exchange = setup, setup.archive, setup.fleet.exchange
        self._progress = [replace(each) for each in setup.archive.progress]
        self._downloads = Downloads(self._exchange, self._archive, setup.warn_of_disk)
        self._superseded: list[str] = []
        """Keys that the last checkpoint may still name."""
        self._verifier = ThreadPoolExecutor(1, "sgc-verify")
        self._verifying: dict[Future[None], set[str | None]] = {}
        self._checkpoint_due, self._failed_at = 0.0, math.inf
        self.failure: BaseException | None = None
        self._exchange.requests.solo = True
        self._archive.file_all()
        for entrant, progress in zip(setup.entrants, self._progress, strict=True):
            index, course = entrant.index, entrant.course
            if not self._archive.has(index):
                self._exchange.name_state(index, 0, None)
            elif not progress.stopped and (progress.steps < course.steps or progress.owes_score(course.scoring)):
                self._exchange.publish_state(index, progress.steps, functools.partial(self._archive.packed, index))

    def progress(self, model: int) -> Progress:
        return self._progress[model]

    def handle(self, action: Action, account: Callable[[], Account]) -> None:
        if isinstance(action, HandIn):
            self._take(action, now := account())
            if (started := time.monotonic()) >= self._checkpoint_due:
                try:
                    self._checkpoint(now)
                except OSError as error:
                    self._setup.warn_of_disk(error)
                self._checkpoint_due = started + self._setup.checkpoint_pause(time.monotonic() - started)
        elif isinstance(action, Keep):
            self._downloads.ask(action.model, final=action.final)
        elif isinstance(action, Halve):
            for model in action.models:
                self._progress[model] = replace(self._progress[model], stopped="halving")
            self._setup.announce_halving(action)

    def abort(self, reason: BaseException) -> None:
        self.failure, self._failed_at = self.failure or reason, min(self._failed_at, time.monotonic())
        self._setup.fleet.abort(reason)

    def join(self) -> None:
        self._exchange.leave_states = True
        self._downloads.finish(lambda: time.monotonic() < self._failed_at + _PATIENCE_SECONDS)
        self._setup.fleet.settle()
        self._verifier.shutdown(cancel_futures=bool(self.failure))
        self._exchange.leave_states = bool(lacking := self._downloads.stored)
        if lacking and (error := self._downloads.last_error):
            self.abort(
                RunError(f"{len(lacking)} models could not be brought into the run's folder: {explained(error)}")
            )

    def save(self, account: Account) -> None:
        self._checkpoint(account)
        self._archive.progress = self._progress

    def _take(self, hand_in: HandIn, account: Account) -> None:
        setup, leg, (progress, key, _) = self._setup, hand_in.leg, hand_in.handed
        before = self._exchange.retire_state(leg)
        if key is None:  # Its workers crashed, so it stays as it was.
            progress = replace(self._progress[leg.model], stopped=progress.stopped, error=progress.error)
        else:
            self._exchange.name_state(leg.model, progress.steps, key)
            self._downloads.note(leg.model, key)
            self._superseded += [before] if before else []
            if leg.verified and not progress.stopped:
                self._verifying[self._verifier.submit(self._verify, leg.model, before, key)] = {before, key}
        self._progress[leg.model] = progress
        setup.record.leg(hand_in, account.cost_usd)
        setup.audience.job_done(leg.model, progress.last_loss, account.usage, account.cost_usd, hand_in.steps)
        setup.announce(leg.model, progress)

    def _verify(self, model: int, before: str | None, after: str) -> None:
        try:
            first = State.unpack(self._exchange.read_state(before)) if before else None
            error = leg_error(self._setup.entrants[model], first, State.unpack(self._exchange.read_state(after)))
        except Exception as problem:
            self.abort(RunError(f"--verify could not take a leg of model {model} again: {problem}"))
        else:
            self._archive.position.note_error(error)

    def _checkpoint(self, account: Account) -> None:
        position = self._archive.position
        position.models, position.usage, position.record_bytes = [], account.usage, None
        position.stored = self._downloads.stored
        self._setup.record.flush()
        self._archive.checkpoints.save(position, [])
        self._verifying = {future: keys for future, keys in self._verifying.items() if not future.done()}
        in_use = {key for keys in self._verifying.values() for key in keys}
        for key in set(self._superseded) - in_use:
            self._exchange.delete_state(key)
        self._superseded = [key for key in self._superseded if key in in_use]
