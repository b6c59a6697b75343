"""The supervisor renews a master's lease, and ends its attempt when time or money runs out or the user asks.

An attempt ends in up to three stages. First no new call starts, and running segments return what they have.
If that takes too long, the driver is interrupted as by Ctrl-C. If that fails too, the process is ended.
"""

import faulthandler
import math
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Protocol

from sgc.detached.bucket import Bucket, stop_key
from sgc.detached.master.lease import Invocation, Lease, LeaseLostError
from sgc.detached.records import Record
from sgc.errors import Interrupted, SgcError
from sgc.estimates.detached_master import HAND_OVER_MARGIN_SECONDS

RESERVE_SECONDS = 120.0
"""The budget holds back this much of the master's time, beyond what saving the models takes."""
LAST_SECONDS = 25.0
"""A master does not go on with less money than this much of its time costs."""
MOST_CALL_SECONDS = 600.0
"""A function cannot be asked to return early. So a master stops calling it up to this long before its own end."""
_CALL_SHARE = 0.75
_SECONDS_TO_END_THE_RUN = 15.0
"""After a master has been ended, this much pays for the call that writes down why."""
_LOW_SECONDS = 75.0
_STUCK_SECONDS = 60.0
_MARGIN_SHARE = 0.4
_RENEW_EVERY_SECONDS = 1.0
_CHECK_EVERY_SECONDS = 0.1
_STDERR = 2


class HandOver(Interrupted):
    """The attempt ends, and the next master goes on."""


class Supervised(Protocol):
    def pause(self, reason: SgcError) -> None: ...
    def interrupt(self, reason: SgcError) -> None: ...
    def summarise_in(self, record: Record) -> None: ...
    def show_progress(self, master_usd: float) -> None: ...


class Supervisor:
    def __init__(self, lease: Lease, bucket: Bucket, invocation: Invocation) -> None:
        self._lease = lease
        self._bucket = bucket
        self._stop_key = stop_key(lease.record.id, lease.record.launch)
        self._margin = min(HAND_OVER_MARGIN_SECONDS, _MARGIN_SHARE * (invocation.ends_at - time.monotonic()))
        self._pause_at = invocation.ends_at - self._margin
        self._interrupt_at = math.inf
        self._call_seconds = 0.0
        self._work: Supervised | None = None
        self._has_returned = threading.Event()
        self._is_over = threading.Event()
        self._threads: list[threading.Thread] = []

        self.stop_was_asked = self._is_asked_to_stop()
        self.stop_came_meanwhile = False
        self.only_saves = self.stop_was_asked or self._spare_seconds() < RESERVE_SECONDS
        """This attempt takes no step, and ends the run with the models as they are."""
        self.reason: SgcError | None = None
        """The supervisor has ended the attempt for this reason."""

    def __enter__(self) -> "Supervisor":
        self._watch_for_a_stuck_process()
        self._every(_RENEW_EVERY_SECONDS, self._renew, self._is_over)
        self._every(_RENEW_EVERY_SECONDS, self._show, self._has_returned)
        self._every(_CHECK_EVERY_SECONDS, self._check_the_limits, self._has_returned)
        return self

    def __exit__(self, *error: object) -> None:
        self._has_returned.set()
        self._is_over.set()
        for thread in self._threads:
            thread.join(_RENEW_EVERY_SECONDS)
        faulthandler.cancel_dump_traceback_later()

    def supervise(self, work: Supervised, closing_seconds: float, call_seconds: float = 0.0) -> None:
        """The work needs `closing_seconds` for its last checkpoint. A call may need `call_seconds` to return at all."""
        self._call_seconds = min(call_seconds, _CALL_SHARE * (self._pause_at - time.monotonic()))
        self._pause_at -= closing_seconds + self._call_seconds
        self._work = work

    def work_has_returned(self) -> None:
        """From here on, only the lease is renewed."""
        self._has_returned.set()
        for thread in self._threads[1:]:
            thread.join()

    def _every(self, seconds: float, act: Callable[[], None], until: threading.Event) -> None:
        def repeat() -> None:
            while not until.wait(seconds):
                try:
                    with suppress(OSError):  # The next checkpoint or reservation reports a bucket that fails.
                        act()
                except LeaseLostError as error:
                    self.reason = error
                    self._interrupt_at = min(self._interrupt_at, time.monotonic())
                    return

        self._threads.append(threading.Thread(target=repeat, name="sgc-supervisor", daemon=True))
        self._threads[-1].start()

    def _renew(self) -> None:
        work = self._work
        self._lease.change(work.summarise_in if work else lambda record: None)
        if (self._has_returned.is_set() or time.monotonic() < self._interrupt_at) and not self._is_over.is_set():
            self._watch_for_a_stuck_process()

    def _show(self) -> None:
        if not (self.only_saves or self.stop_came_meanwhile) and self._is_asked_to_stop():
            self.stop_came_meanwhile = True
            self._pause(HandOver("sgc stop was run"))
        if self._work:
            self._work.show_progress(self._lease.record.master_usd)

    def _check_the_limits(self) -> None:
        now = time.monotonic()
        if now >= self._pause_at:
            self._pause(HandOver("the master's time was nearly up"), self._call_seconds)
        if self._spare_seconds() < _LOW_SECONDS and not self.only_saves:
            self._pause(HandOver("the cost limit was near"))
        if self._lease.affordable_seconds() < LAST_SECONDS:
            self._pause(HandOver("the cost limit was reached"))
            self._interrupt_at = min(self._interrupt_at, now)

        # These are repeated, because the work may not have begun the first time.
        if self._work and self.reason:
            if now >= self._interrupt_at:
                self._work.interrupt(self.reason)
            elif not self.only_saves:
                self._work.pause(self.reason)

    def _pause(self, reason: HandOver, call_seconds: float = 0.0) -> None:
        self.reason = self.reason or reason
        self._interrupt_at = min(self._interrupt_at, time.monotonic() + self._margin / 2 + call_seconds)

    def _spare_seconds(self) -> float:
        return self._lease.affordable_seconds() - self._lease.record.saving_seconds

    def _is_asked_to_stop(self) -> bool:
        try:
            self._bucket.read(self._stop_key)
        except FileNotFoundError:
            return False
        return True

    def _watch_for_a_stuck_process(self) -> None:
        """Lambda would bill a stuck master until its timeout. This timer needs no GIL."""
        seconds = min(_STUCK_SECONDS, self._lease.affordable_seconds() - _SECONDS_TO_END_THE_RUN)
        faulthandler.dump_traceback_later(max(seconds, _RENEW_EVERY_SECONDS), exit=True, file=_STDERR)
