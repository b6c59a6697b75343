"""Control calls ping, warm and clean the workers. They follow the same retry policy and budget as training calls."""

import asyncio
import json
from collections.abc import Callable
from typing import TypeVar

from sgc.estimates.cost.budget import Budget, OverBudgetError
from sgc.estimates.cost.timeouts import COLD_START_SECONDS
from sgc.estimates.cost.usage import billed
from sgc.fleets.aws.invoker import LambdaInvoker
from sgc.fleets.rpc.calls import NETWORK_SECONDS, Timing
from sgc.fleets.rpc.clock import unsuspended_time
from sgc.fleets.rpc.failures import BAD_CERTIFICATE, MISSING_FILE, CallError, FailureKind
from sgc.fleets.rpc.retry import POLL_SECONDS, FailureStreak, RetryPolicy, retry_async
from sgc.messages import Setting
from sgc_worker.wire.protocol import Request

_TIMEOUT_SECONDS = 30.0
_LONGEST_SECONDS = 900.0
_WRONG_FROM_THE_START = (MISSING_FILE, BAD_CERTIFICATE)
"""Before training, these failures are fatal. Later in a run they may be transient."""

_Value = TypeVar("_Value")


class ControlClient:
    def __init__(self, invoker: LambdaInvoker, retry_policy: RetryPolicy) -> None:
        self._invoker = invoker
        self._retry_policy = retry_policy
        self.budget: Budget | None = None

    async def call_with_retries(
        self,
        request: Request,
        read: Callable[[bytes], _Value],
        extra_seconds: float = 0.0,
        again: Request | None = None,
    ) -> _Value:
        """`extra_seconds` is what the work adds to a cold start. Every try after the first sends `again`, if given."""
        least = COLD_START_SECONDS + extra_seconds

        async def attempt(streak: FailureStreak) -> _Value:
            nonlocal least
            sent = again if again and streak.failures else request
            started = unsuspended_time()
            try:
                return await self.once(sent, read, least, max(least, _TIMEOUT_SECONDS + extra_seconds))
            except CallError as error:
                if error.name in _WRONG_FROM_THE_START:
                    error.kind = FailureKind.FATAL
                error.seconds = unsuspended_time() - started
                least = min(_LONGEST_SECONDS, max(least, 2 * error.seconds))
                raise

        return await retry_async(attempt, self._retry_policy)

    async def once(
        self, request: Request, read: Callable[[bytes], _Value], least: float, wanted: float, sharers: int = 1
    ) -> _Value:
        name = object()
        padding = request.get("padding", 0)
        if self.budget:
            deadline = self.budget.for_control_call(name, least, wanted, sharers, padding)
        else:
            deadline = wanted
        if deadline is None:
            raise OverBudgetError(Setting("max_cost") + " was used up before the workers were ready", remedy="raise it")
        timing = Timing.begin(deadline)
        call = asyncio.create_task(self._invoker.invoke(json.dumps(request | {"deadline": deadline}).encode(), timing))
        try:
            while not (await asyncio.wait([call], timeout=POLL_SECONDS * 5))[0]:
                if unsuspended_time() - timing.heard_at > deadline + NETWORK_SECONDS:
                    raise CallError(FailureKind.SILENT, f"no response in {deadline:.0f} s")
            response = read(call.result())
        except ValueError as error:
            raise CallError(FailureKind.TRANSIENT, f"the response is damaged: {error}") from error
        finally:
            call.cancel()
            call.add_done_callback(lambda done: done.cancelled() or done.exception())
            if self.budget:
                self.budget.meter.add_control_call(billed(timing.seconds, deadline, timing.billing), padding)
                self.budget.release(name)
        self._retry_policy.succeeded()
        return response
