"""Workers on this machine.

`solo` runs on the wall clock, one leg to a process. Otherwise the clock is simulated: a replay decides
when each task answers, and only the answers that are used get computed.
"""

import functools
import itertools
import json
import math
import weakref
from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import replace
from pathlib import Path
from typing import Literal, TypeVar

from sgc.config.settings import RunSettings
from sgc.errors import RunError
from sgc.estimates.budget import Budget
from sgc.estimates.deadlines import Deadlines
from sgc.estimates.latencies import Latencies
from sgc.estimates.prices import Prices
from sgc.estimates.workload import Workload
from sgc.fleets.exchange import Exchange, handed_in
from sgc.fleets.interface import Answer
from sgc.fleets.live.answers import bear_loss, blamed, lost_terms, read_answer
from sgc.fleets.live.background import BackgroundLoop
from sgc.fleets.live.failures import CallError, Kind
from sgc.fleets.live.fleet import LiveFleet
from sgc.fleets.live.health import LOCAL_WAIT_SECONDS, Attempts, Health
from sgc.fleets.processes import Processes, cores
from sgc.fleets.replay import ReplayFleet
from sgc.runs.ledger import Ledger
from sgc.scheduling.actions import Accept, Action, Handed, Job, Leg, Slice, Start, Task
from sgc.scheduling.events import Clock, Ended, Event, Fleet
from sgc_worker import frames, protocol
from sgc_worker.stores import FolderStore

_STEP_WORTH_THREADS = 0.002
"""Seconds. A lighter step gains nothing from threads, and on a busy machine they spin and slow it twentyfold."""
_FIRST_REPEAT = 2**40
"""Calls that the scheduler knows nothing of are numbered from here."""
_FREE = Prices(**dict.fromkeys(Prices.model_fields, 0.0))

_Value = TypeVar("_Value")


class LocalFleet:
    name: Literal["local", "lambda"] = "local"
    clock: Clock = "simulated"
    python: str | None = None

    def __init__(
        self,
        store: Path,
        run: RunSettings,
        processes: int,
        describe: Callable[[str], None],
        alert: Callable[[str], None],
    ) -> None:
        self.exchange = Exchange(FolderStore(store), run.wire)
        self.answers_at_once = processes
        self._run, self._describe = run, describe
        self._processes = Processes(store, processes)
        self._health = Health("the local workers", run.outage_wait or LOCAL_WAIT_SECONDS, alert)
        self.deadlines = Deadlines()
        self._network: BackgroundLoop | None = None
        self._live: LiveFleet | None = None
        self._storing: dict[Job, list[Future[None]]] = {}
        self._repeats = itertools.count(_FIRST_REPEAT)

    def quota(self) -> int | None:
        return None

    def suit(self, *, solo_on_wall_clock: bool) -> None:
        self.clock = "wall" if solo_on_wall_clock else "simulated"
        self.deadlines = Deadlines(self._run.call_timeout if solo_on_wall_clock else math.inf)
        self._describe(f"{self._processes.count} processes" + ("" if solo_on_wall_clock else ", simulated clock"))

    def priced(self, workload: Workload) -> Workload:
        """On the wall clock a run costs nothing. With `--max-cost`, its time is priced as if it were Lambda's."""
        if self.clock == "simulated":
            self.exchange.requests.threads = 1
            return workload
        workers = min(workload.workers, self._processes.count)
        light = all(course.step_seconds < _STEP_WORTH_THREADS for course in workload.courses)
        self.exchange.requests.threads = 1 if light else max(1, cores() // min(workers, workload.models))
        pace = replace(workload.rules.pace, overhead_seconds=0.0, store_seconds_a_byte=0.0, backups=False)
        rules = replace(workload.rules, pace=pace)
        prices = _FREE if self._run.max_cost is None else workload.prices
        return replace(
            workload, workers=workers, rules=rules, prices=prices, bandwidth_mbps=None, in_region=True, arrays=()
        )

    def start_seconds(self, workload: Workload, workers: int) -> float:
        return 0.0

    def connect(self, budget: Budget, ledger: Ledger) -> None:
        pass

    def measure_link(self) -> None:
        pass

    def warm_up(self, workers: int, samples: int) -> None:
        """One worker builds the user's code, away from their folder. A crash is left to the run's own calls."""
        self._processes.wait_until_started()
        if self.exchange.requests.to_try:
            request = self.exchange.requests.warm(0, 0, raw=True, trying=True)
            request["models"], request["deadline"] = request["models"][: request["tried"]], self._run.call_timeout
            try:
                self._processes.call(json.dumps(request).encode(), request["deadline"], self._health.mention)
            except CallError as error:
                if error.kind is Kind.FATAL:
                    self._health.failed(Attempts(), error)

    def start(self, workload: Workload, latencies: Latencies, start_seconds: float) -> Fleet:
        if self.clock == "simulated":
            return _ReplayWithLegs(latencies, workload, start_seconds, self._start_leg)
        self._network = BackgroundLoop()
        self._live = LiveFleet(self._network, self._processes, self.exchange, self._health, self.deadlines)
        self._live.calls.raw = True
        self._live.set_clock(start_seconds)
        return self._live

    def collect(self, accept: Accept) -> Answer | None:
        if piece := accept.task.slice:
            self.exchange.depot.expect(accept.task)
            return Answer((), functools.partial(self._sum, accept.task.id, piece))
        # Waiting here keeps the simulated clock from running far ahead of the real work.
        for work in accept.works:
            self.exchange.published(work.job.model, work.job.step).result()
        if accept.task.is_summed_by_fleet:
            stored = self._store(accept.task._replace(works=accept.works))
            for work in accept.works:
                self._storing.setdefault(work.job, []).append(stored)
            return None
        request = self.exchange.requests.compute(accept.task.id, accept.works, raw=True)
        return Answer(accept.works, lambda: self._insist(request, self.exchange.fetch))

    def applied(self, job: Job, loss: float | None) -> None:
        self._storing.pop(job, None)
        self.exchange.retire(job)

    def settle(self) -> None:
        if self._live:
            self._live.settle()

    def abort(self, reason: BaseException) -> None:
        self.exchange.abort(reason)
        self._health.stop_within(0)
        if self.clock == "simulated":  # The loop may be waiting for a call that hangs.
            self._processes.kill()

    def bandwidth_mbps(self) -> float | None:
        return None

    def close(self) -> None:
        self._health.stop_within(0)
        if self._network:
            self._network.close()
        self._processes.close()
        self.exchange.close()

    def _store(self, task: Task) -> Future[None]:
        depot, request = self.exchange.depot, self.exchange.requests.compute(task.id, task.works, raw=True)
        depot.expect(task)
        return self._processes.threads.submit(
            self._insist, request, lambda frame: depot.place(task.id, task.works, frame.header["edges"], task.works)
        )

    def _sum(self, task: int, piece: Slice) -> frames.Frame:
        storing, attempts = self._storing[piece.job], Attempts()
        while True:
            for each in storing:
                each.result()
            request = self.exchange.requests.sum(task, piece, raw=True)
            lost = self._insist(request, lambda frame: lost_terms(frame, piece))
            if not lost and (frame := self.exchange.fetch_sum(task)):
                return frame
            bear_loss(attempts, self._health)
            self._health.pause(attempts)
            storing = [self._store(Task(next(self._repeats), [work], 0, "retry", None)) for work in lost]

    def _start_leg(self, task: Task, leg: Leg, stop: int) -> Future[Handed]:
        (state,) = self.exchange.needs(task)

        def blame(error: CallError, attempts: Attempts) -> Handed | None:
            return blamed(leg, error, attempts, self._health) if self.exchange.requests.solo else None

        def compute() -> Handed:
            request = self.exchange.requests.leg(task.id, leg, state.result(), raw=True)
            request["stop"], request["seconds"] = stop, None  # Its seconds are simulated ones.
            return self._insist(request, lambda frame: handed_in(frame.header), blame)

        return self._processes.threads.submit(compute)

    def _insist(
        self,
        request: protocol.Request,
        read: Callable[[frames.Frame], _Value],
        instead: Callable[[CallError, Attempts], _Value | None] = lambda error, attempts: None,
    ) -> _Value:
        """The simulated clock sees nothing of a real failure, and so the call is made again here."""
        request["deadline"], attempts = self._run.call_timeout, Attempts()
        while not self._health.stopping:
            try:
                body = self._processes.call(json.dumps(request).encode(), request["deadline"], self._health.mention)
                frame = read_answer(body, request, attempts, self._health)
            except CallError as error:
                if stand_in := instead(error, attempts):
                    return stand_in
                self._health.failed(attempts, error)
                self._health.pause(attempts)
            else:
                self._health.succeeded()
                return read(frame)
        raise RunError("the run has ended")


class _ReplayWithLegs(ReplayFleet):
    """A leg's real outcome steers the schedule. It is computed once, however many calls the replay makes for it."""

    def __init__(
        self,
        latencies: Latencies,
        workload: Workload,
        start: float,
        compute: Callable[[Task, Leg, int], Future[Handed]],
    ) -> None:
        super().__init__(latencies, workload, start)
        self._compute = compute
        self._outcomes: weakref.WeakKeyDictionary[Leg, Future[Handed]] = weakref.WeakKeyDictionary()

    def apply(self, action: Action) -> None:
        super().apply(action)
        for task in action.tasks if isinstance(action, Start) else ():
            if task.leg and task.leg not in self._outcomes:
                self._outcomes[task.leg] = self._compute(task, task.leg, self._last_step(task, task.leg))

    def next_event(self, deadline: float) -> Event:
        event = super().next_event(deadline)
        if isinstance(event, Ended) and event.task.leg and event.handed:
            return event._replace(handed=self._outcomes[event.task.leg].result())
        return event
