"""The calls in flight. Everything here runs on the fleet's event loop."""

import asyncio
import json
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Protocol

from sgc.errors import RunError
from sgc.estimates.deadlines import Deadlines
from sgc.fleets.exchange import Exchange, handed_in
from sgc.fleets.live.answers import bear_loss, blamed, lost_terms, read_answer
from sgc.fleets.live.clock import awake
from sgc.fleets.live.failures import CallError, Kind
from sgc.fleets.live.health import Attempts, Health
from sgc.scheduling.actions import Handed, Task
from sgc.scheduling.events import Dispatched, Ended, Fate, Fetched, Outcome
from sgc.scheduling.pieces import ByPiece
from sgc_worker import frames, protocol, roster

_Happening = Dispatched | Ended | Fetched | BaseException
Report = tuple[_Happening, frames.Frame | None]

NETWORK_SECONDS = 2.0
"""How long after a call's deadline its response may still be on the way."""
_LAUNCHED_AT_ONCE = 16
"""aiohttp writes a request one turn of the loop after it is made, so small batches keep dispatch times true."""
_FETCHES_AT_ONCE = 6
"""Enough to fill a link, and few enough that an earlier job is not held up by a later one."""
_GATHER_SECONDS = 0.002
_UNUSUAL_SECONDS = 30.0


@dataclass(slots=True)
class Timing:
    """One call's times, on the `awake` clock."""

    sent_at: float
    heard_at: float
    """The last sign of life."""
    deadline: float
    headers_at: float | None = None
    received_bytes: int = 0
    fate: Fate = "unknown"

    @classmethod
    def begin(cls, deadline: float) -> "Timing":
        return cls(now := awake(), now, deadline)

    @property
    def seconds(self) -> float:
        return (self.headers_at or awake()) - self.sent_at


class Invoking(Protocol):
    loses_calls: bool
    """A call may vanish with no word. Otherwise the invoker itself sees to it that each ends by its deadline."""

    async def invoke(self, payload: bytes, timing: Timing) -> bytes:
        """The response's body, or else `CallError`."""


@dataclass(slots=True)
class _Call:
    task: Task
    running: asyncio.Task[None] | None = None
    timing: Timing | None = None
    wanted: bool = True


class Calls:
    def __init__(
        self,
        invoker: Invoking,
        exchange: Exchange,
        health: Health,
        deadlines: Deadlines,
        deliver: Callable[[list[Report]], None],
    ) -> None:
        self._invoker, self._exchange, self._health = invoker, exchange, health
        self._deadlines, self._deliver = deadlines, deliver
        self._loop = asyncio.get_running_loop()
        self._calls: dict[int, _Call] = {}
        self._attempts = ByPiece[Attempts]()
        self._fetches: set[asyncio.Task[None]] = set()
        self._fetching = asyncio.Semaphore(_FETCHES_AT_ONCE)
        self._reports: list[Report] = []
        self._issued = 0
        self._roster_is_stale = False
        self.raw = False
        self.start_seconds = 0.0
        self._first_dispatch: float | None = None

    def now(self) -> float:
        first = self._first_dispatch
        return self.start_seconds + (0.0 if first is None else awake() - first)

    def start(self, tasks: Sequence[Task]) -> None:
        calls = [_Call(task) for task in tasks]
        self._calls |= {call.task.id: call for call in calls}
        self._issued = tasks[-1].id
        self._launch(calls, 0)

    def cancel(self, tasks: Sequence[Task] | None = None) -> None:
        """A call that is out runs on, to keep its connection, until the worker sees the roster."""
        for task in [call.task for call in self._calls.values()] if tasks is None else tasks:
            if call := self._calls.get(task.id):
                call.wanted = False
                if call.timing is None:
                    self._end(call, "unsent")
                else:
                    self._roster_is_stale = True

    def fetch(self, task: Task) -> None:
        self._fetches.add(fetching := self._loop.create_task(self._fetch(task)))
        fetching.add_done_callback(self._fetches.discard)

    def hang_up(self) -> None:
        for call in list(self._calls.values()):
            self._end(call, "stopped" if call.timing else "unsent")

    async def supervise(self) -> None:
        """Gives up on silent calls, keeps the roster current, and reports a store that has failed for good."""
        writing: asyncio.Task[None] | None = None
        try:
            while not self._exchange.failure:
                now = awake()
                for call in list(self._calls.values()):
                    if call.timing:
                        self._listen(call, call.timing, now)
                if self._roster_is_stale and (writing is None or writing.done()):
                    writing = asyncio.create_task(self._write_roster())
                await asyncio.sleep(roster.POLL_SECONDS)
            raise self._exchange.failure
        except Exception as error:
            self._report(error)

    async def _fetch(self, task: Task) -> None:
        try:
            async with self._fetching:
                frame = await asyncio.to_thread(self._exchange.fetch_sum, task.id)
            if frame is None:
                bear_loss(self._attempts_at(task), self._health)
            self._report(Fetched(task, self.now(), intact=frame is not None), frame)
        except Exception as error:
            self._report(error)

    async def _write_roster(self) -> None:
        self._roster_is_stale = False
        wanted = [number for number, call in self._calls.items() if call.wanted]
        with suppress(OSError):  # A stale roster only lets unwanted calls run on.
            await asyncio.to_thread(self._exchange.put_roster, self._issued, wanted)

    def _listen(self, call: _Call, timing: Timing, now: float) -> None:
        """A model's first calls get a long deadline, but are given up sooner once others show what is usual."""
        task, silence = call.task, now - timing.heard_at
        if now - timing.sent_at < NETWORK_SECONDS:
            return
        if self._invoker.loses_calls and (
            silence > min(task.deadline, self._deadlines.wanted(task)) + NETWORK_SECONDS
            or now - timing.sent_at > self._deadlines.longest_seconds + NETWORK_SECONDS
        ):
            self._fail(call, CallError(Kind.SILENT, f"no answer in {now - timing.sent_at:.0f} s"))
        elif call.wanted and silence > _UNUSUAL_SECONDS + 2 * (self._deadlines.usual(task) or 0.0):
            self._health.mention(f"no answer in {silence:.0f} s so far", timing.heard_at)

    def _launch(self, calls: Sequence[_Call], first: int) -> None:
        for call in calls[first : first + _LAUNCHED_AT_ONCE]:
            if call.wanted:
                call.running = self._loop.create_task(self._run(call))
        if first + _LAUNCHED_AT_ONCE < len(calls):
            self._loop.call_soon(self._launch, calls, first + _LAUNCHED_AT_ONCE)

    async def _run(self, call: _Call) -> None:
        task = call.task
        try:
            for needed in self._exchange.needs(task):
                key = needed.result() if needed.done() else await asyncio.wrap_future(needed)
            if earlier := self._attempts.get(task):
                await asyncio.sleep(earlier.pause_seconds())
            if task.leg:
                request = self._exchange.requests.leg(task.id, task.leg, key, raw=self.raw)
            elif task.slice:
                request = self._exchange.requests.sum(task.id, task.slice, raw=self.raw)
            else:
                request = self._exchange.requests.compute(task.id, task.works, raw=self.raw)
            request["deadline"] = task.deadline
            await self._invoke(call, request)
        except CallError as error:
            self._fail(call, error)
        except Exception as error:
            self._report(error)
            self._end(call, "failed" if call.timing else "unsent")

    async def _invoke(self, call: _Call, request: protocol.Request) -> None:
        task, payload = call.task, json.dumps(request).encode()
        call.timing = Timing.begin(task.deadline)
        self._first_dispatch = self._first_dispatch or call.timing.sent_at
        self._report(Dispatched((task,), self.now()))
        body = await self._invoker.invoke(payload, call.timing)
        frame = read_answer(body, request, self._attempts.get(task), self._health)
        self._health.succeeded()
        if frame.header["status"] == "lost":
            bear_loss(self._attempts_at(task), self._health)
            self._end(call, "failed", frame=frame, error="a stored answer is missing or damaged")
        else:
            self._end(call, "answered", frame=frame, handed=handed_in(frame.header) if task.leg else None)

    def _attempts_at(self, task: Task) -> Attempts:
        self._attempts.set(task, attempts := self._attempts.get(task) or Attempts())
        return attempts

    def _fail(self, call: _Call, error: CallError) -> None:
        if not call.wanted:
            self._end(call, "stopped")
            return
        task, attempts = call.task, self._attempts_at(call.task)
        handed = blamed(task.leg, error, attempts, self._health) if task.leg and self._exchange.requests.solo else None
        try:
            if not handed:
                self._health.failed(attempts, error, call.timing.seconds if call.timing else 0.0)
        except RunError as fatal:
            self._report(fatal)
        self._end(call, "failed", error=str(error), handed=handed)

    def _end(
        self,
        call: _Call,
        outcome: Outcome,
        frame: frames.Frame | None = None,
        error: str | None = None,
        handed: Handed | None = None,
    ) -> None:
        if self._calls.pop(call.task.id, None) is None:
            return
        call.wanted = False
        if call.running and call.running is not asyncio.current_task():
            call.running.cancel()
        timing, header = call.timing, frame.header if frame else {}
        # A call that ended while the master was suspended has lasted at least as long as the worker says.
        seconds = max(timing.seconds, header.get("seconds", 0.0)) if timing else 0.0
        sizes = timing.received_bytes if timing else 0, header.get("bytes", 0)
        fate = timing.fate if timing and self._invoker.loses_calls else "ended"
        self._roster_is_stale |= fate == "unknown"
        computing, storing = header.get("compute_seconds"), header.get("store_seconds", 0.0)
        lost = lost_terms(frame, call.task.slice) if frame else ()
        ended = Ended(call.task, self.now(), outcome, seconds, *sizes, computing, error, handed, fate, storing, lost)
        self._report(ended, frame)

    def _report(self, event: _Happening, frame: frames.Frame | None = None) -> None:
        """Events go in batches, since waking another thread costs more than an event does."""
        if not self._reports:
            self._loop.call_later(_GATHER_SECONDS, self._flush)
        self._reports.append((event, frame))

    def _flush(self) -> None:
        reports, self._reports = self._reports, []
        self._deliver(reports)
