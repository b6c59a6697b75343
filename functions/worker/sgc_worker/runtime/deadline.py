"""Lambda bills a call until it returns, so the worker ends its own calls in time.

Shortly before the deadline a signal interrupts whatever is running. Code that swallows the
interruption, or never returns from C, is ended with the whole process, which Lambda then replaces.
"""

import faulthandler
import math
import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

from sgc_worker.usercode.user_errors import Failure

_MARGIN_SHARE = 0.05
_LONGEST_MARGIN_SECONDS = 1.0
"""The process ends one margin early, which leaves time for Lambda's runtime. The signal comes two margins early."""
_STDERR = 2


class DeadlineError(Exception):
    """The call was stopped at its deadline."""


class ModelDeadlineError(DeadlineError):
    """The call was in the model's own code when it was stopped."""


class FunctionTimeoutError(DeadlineError):
    """The call was stopped at the function's own timeout, which came before its deadline."""


class _Alarm(BaseException):
    """No `except Exception` in a user's code stops it."""


@contextmanager
def within(seconds: float) -> Iterator[float]:
    """Yield the time, on `time.monotonic`, at which the block will be interrupted."""
    if seconds <= 0:
        raise DeadlineError("the cold start took all of the call's time")
    if seconds == math.inf:
        yield seconds
        return
    margin = min(_MARGIN_SHARE * seconds, _LONGEST_MARGIN_SECONDS)
    faulthandler.dump_traceback_later(seconds - margin, exit=True, file=_STDERR)  # It needs no GIL.
    try:
        with _alarm(seconds - 2 * margin):
            yield time.monotonic() + seconds - 2 * margin
    except _Alarm as alarm:
        line = Failure.of(alarm).line
        stopped = f"the call was stopped after {seconds:.3g} s"
        if line:
            raise ModelDeadlineError(f"{stopped}, on line {line} of the model's code") from None
        raise DeadlineError(stopped) from None
    finally:
        faulthandler.cancel_dump_traceback_later()


@contextmanager
def _alarm(seconds: float) -> Iterator[None]:
    if threading.current_thread() is not threading.main_thread():
        yield
        return

    raised: list[_Alarm] = []

    def ring(number: int, frame: object) -> None:
        raised.append(_Alarm())
        raise raised[0]

    handler = signal.signal(signal.SIGALRM, ring)
    timer = signal.setitimer(signal.ITIMER_REAL, seconds)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_REAL, *timer)
        signal.signal(signal.SIGALRM, handler)
    if raised:  # The user's code swallowed it, and what it went on to compute cannot be trusted.
        raise raised[0]
