"""Calls that are no part of the training. They follow the same rule for failures, and the same budget."""

import asyncio
import json
from collections.abc import Callable
from typing import TypeVar

from sgc.estimates.budget import Budget, OverBudgetError
from sgc.estimates.cost import billed
from sgc.estimates.deadlines import COLD_START_SECONDS
from sgc.fleets.aws.invoker import Invoker
from sgc.fleets.live.calls import NETWORK_SECONDS, Timing
from sgc.fleets.live.clock import awake
from sgc.fleets.live.failures import CallError, Kind
from sgc.fleets.live.health import LOOK_SECONDS, Attempts, Health
from sgc_worker.protocol import Request

_PATIENCE_SECONDS, _LONGEST_SECONDS = 30.0, 900.0
_WRONG_FROM_THE_START = ("FileNotFoundError", "Certificate")
"""Later in a run these may pass."""

_Value = TypeVar("_Value")


class Errands:
    def __init__(self, invoker: Invoker, health: Health) -> None:
        self._invoker, self._health = invoker, health
        self.budget: Budget | None = None

    async def insist(
        self,
        request: Request,
        read: Callable[[bytes], _Value],
        extra_seconds: float = 0.0,
        again: Request | None = None,
    ) -> _Value:
        """`extra_seconds` is what the work adds to a cold start. Every try but the first sends `again`."""
        attempts, least = Attempts(), COLD_START_SECONDS + extra_seconds
        while True:
            started = awake()
            try:
                return await self.once(request, read, least, max(least, _PATIENCE_SECONDS + extra_seconds))
            except CallError as error:
                if any(name in str(error) for name in _WRONG_FROM_THE_START):
                    error.kind = Kind.FATAL
                self._health.failed(attempts, error, took := awake() - started)
            request, least = again or request, min(_LONGEST_SECONDS, max(least, 2 * took))
            until = awake() + attempts.pause_seconds()
            while awake() < until:  # noqa: ASYNC110
                await asyncio.sleep(LOOK_SECONDS)

    async def once(
        self, request: Request, read: Callable[[bytes], _Value], least: float, wanted: float, sharers: int = 1
    ) -> _Value:
        name, padding = object(), request.get("padding", 0)
        deadline = self.budget.for_errand(name, least, wanted, sharers, padding) if self.budget else wanted
        if deadline is None:
            raise OverBudgetError("--max-cost was used up before the workers were ready; raise it")
        timing = Timing.begin(deadline)
        call = asyncio.create_task(self._invoker.invoke(json.dumps(request | {"deadline": deadline}).encode(), timing))
        try:
            while not (await asyncio.wait([call], timeout=LOOK_SECONDS * 5))[0]:
                if awake() - timing.heard_at > deadline + NETWORK_SECONDS:
                    raise CallError(Kind.SILENT, f"no answer in {deadline:.0f} s")
            answer = read(call.result())
        except ValueError as error:
            raise CallError(Kind.TRANSIENT, f"the response is damaged: {error}") from error
        finally:
            call.cancel()
            call.add_done_callback(lambda done: done.cancelled() or done.exception())
            if self.budget:
                self.budget.meter.add_errand(billed(timing.seconds, deadline, timing.fate), padding)
                self.budget.release(name)
        self._health.succeeded()
        return answer
