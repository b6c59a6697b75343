"""Every retry of a call or of a store request goes through `retry`, under one policy.

While anything succeeds, a failure counts as bad luck, and the work is tried again after a pause.
Once nothing succeeds, the user is told. If that lasts for the whole of `--outage-wait`, the run stops.
An error that no retry can mend stops the run at once.
"""

import asyncio
import math
import random
import time
from collections.abc import Awaitable, Callable, Iterator
from typing import TypeVar

from sgc.errors import RunError
from sgc.fleets.rpc.clock import unsuspended_time
from sgc.fleets.rpc.failures import CallError, FailureKind
from sgc.messages import Say

LAMBDA_WAIT_SECONDS = 600.0
LOCAL_WAIT_SECONDS = 30.0
POLL_SECONDS = 0.05
_FIRST_PAUSE_SECONDS = 0.02
_LONGEST_PAUSE_SECONDS = 5.0
_THROTTLED_SHARE = 0.2
"""After a throttled call the pause grows only to this share, because a slot may come free at any time."""

OUT_OF_MEMORY_TRIES = 3
"""Work that runs out of memory this often would do so again."""

_TELL_AFTER_SECONDS = 2.0
_TELL_EVERY_SECONDS = 60.0
_MOST_TOLD = 20


class FailureStreak:
    """A streak counts the consecutive failures of one piece of work."""

    def __init__(self) -> None:
        self.failures = 0
        self.out_of_memory = 0
        self.crashes = 0
        self.since = math.inf
        self._was_throttled = False

    @property
    def seconds(self) -> float:
        """Return how long the work has been failing."""
        return max(0.0, unsuspended_time() - self.since)

    def count(self, error: CallError) -> None:
        self.failures += 1
        self.out_of_memory += error.kind is FailureKind.OUT_OF_MEMORY
        self.crashes += error.kind is FailureKind.CRASH
        self._was_throttled = error.kind is FailureKind.THROTTLED
        self.since = min(self.since, unsuspended_time())

    def pause_seconds(self) -> float:
        longest = _FIRST_PAUSE_SECONDS * 2.0 ** min(self.failures - 1, 30)
        limit = _LONGEST_PAUSE_SECONDS * (_THROTTLED_SHARE if self._was_throttled else 1)
        return min(limit, longest) * random.uniform(0.5, 1)


class RetryPolicy:
    """This class decides whether and when to retry requests to one service. Any thread may call any method."""

    def __init__(self, service: str, wait_seconds: float, alert: Say) -> None:
        self._service = service
        self.wait_seconds = wait_seconds
        self._alert = alert
        self._succeeded_at = -math.inf
        self._told_at = -math.inf
        self._waiting = False
        self._stop_at = math.inf
        self._out_of_memory = 0
        """This many calls have run out of memory since the last success."""
        self._told: set[str] = set()
        self.failure: RunError | None = None

    @property
    def stopping(self) -> bool:
        return self._stop_at < math.inf

    @property
    def stopped(self) -> bool:
        """Return whether callers should stop waiting for the service."""
        return bool(self.failure) or time.monotonic() >= self._stop_at

    def stop_within(self, seconds: float) -> None:
        self._stop_at = min(self._stop_at, time.monotonic() + seconds)

    def succeeded(self) -> None:
        self._succeeded_at = unsuspended_time()
        self._out_of_memory = 0
        if self._waiting and not self.stopping:
            self._waiting = False
            self._alert(f"Reached {self._service} again.")

    def failed(self, streak: FailureStreak, error: CallError) -> None:
        """Count a failure, and raise `RunError` if there is no point in trying again."""
        if error.kind is FailureKind.FATAL:
            raise RunError(f"{self._service} failed: {error}", remedy=error.remedy) from error
        streak.count(error)
        self._out_of_memory += error.kind is FailureKind.OUT_OF_MEMORY
        if min(streak.out_of_memory, self._out_of_memory) >= OUT_OF_MEMORY_TRIES:
            problem = f"a call ran out of memory {streak.out_of_memory} times: {error}"
            raise RunError(problem, remedy=error.remedy) from error

        if error.kind is FailureKind.LOST_RESULT:
            # Computing a lost result again succeeds every time, so other successes must not keep this going.
            if streak.seconds >= self.wait_seconds:
                problem = f"results have kept vanishing from the store, or changing in it, for {streak.seconds:.0f} s"
                raise RunError(problem, remedy=error.remedy)
            return

        seconds = self._nothing_since(streak.since)
        if seconds >= self.wait_seconds:
            self.failure = RunError(f"{self._service} failed for {seconds:.0f} s: {error}", remedy=error.remedy)
            raise self.failure from error
        self.mention(str(error), streak.since - error.seconds)

    def mention(self, problem: str, since: float) -> None:
        """Tell the user about the failure at intervals, unless another request has succeeded since."""
        now = unsuspended_time()
        if self._nothing_since(since) >= _TELL_AFTER_SECONDS and now - self._told_at >= _TELL_EVERY_SECONDS:
            self._told_at = now
            self._waiting = True
            if not self.stopping:
                self._alert(
                    f"Waiting for {self._service} ({problem[:200]}). "
                    f"Failures are waited out for {self.wait_seconds:g} s (--outage-wait)."
                )

    def tell_once(self, line: str) -> None:
        if line not in self._told and len(self._told) < _MOST_TOLD:
            self._told.add(line)
            self._alert(line)

    def pause(self, streak: FailureStreak) -> Iterator[float]:
        """Yield short sleeps that add up to the pause before the next try. They end early if the run does."""
        until = unsuspended_time() + streak.pause_seconds()
        while not self.stopped:
            left = until - unsuspended_time()
            if left <= 0:
                return
            yield min(left, POLL_SECONDS)

    def _nothing_since(self, since: float) -> float:
        return unsuspended_time() - max(since, self._succeeded_at)


class LimitedTries:
    """This policy allows a fixed number of tries with no pause, and then raises the last error."""

    def __init__(self, tries: int) -> None:
        self._tries = tries

    def failed(self, streak: FailureStreak, error: CallError) -> None:
        streak.count(error)
        if streak.failures >= self._tries:
            raise error

    def pause(self, streak: FailureStreak) -> Iterator[float]:
        return iter(())


_Value = TypeVar("_Value")


def retry(attempt: Callable[[FailureStreak], _Value], policy: RetryPolicy | LimitedTries) -> _Value:
    """Call `attempt` until it raises no `CallError`, or the policy gives up. It is given its failures so far."""
    streak = FailureStreak()
    while True:
        try:
            return attempt(streak)
        except CallError as error:
            policy.failed(streak, error)
        for seconds in policy.pause(streak):
            time.sleep(seconds)


async def retry_async(
    attempt: Callable[[FailureStreak], Awaitable[_Value]], policy: RetryPolicy | LimitedTries
) -> _Value:
    """Do what `retry` does, on an event loop."""
    streak = FailureStreak()
    while True:
        try:
            return await attempt(streak)
        except CallError as error:
            policy.failed(streak, error)
        for seconds in policy.pause(streak):
            await asyncio.sleep(seconds)
