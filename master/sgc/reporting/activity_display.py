"""`ActivityDisplay` shows the progress of any work that has taken two seconds."""

import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.live import Live
from rich.text import Text

from sgc.activity import LOADING_PYTORCH, Activity, watched

SHOW_AFTER_SECONDS = 2.0
_LOG_EVERY_SECONDS = 10.0
_POLL_SECONDS = 0.2


@contextmanager
def showing_activities(console: Console) -> Iterator[None]:
    if console.quiet:
        yield
        return
    with watched() as activities:
        display = ActivityDisplay(console, activities)
        try:
            yield
        finally:
            display.close()


class ActivityDisplay:
    """A terminal gets one line that changes and then vanishes. A pipe or a notebook gets a line now and then."""

    def __init__(self, console: Console, activities: list[Activity]) -> None:
        self._console = console
        self._activities = activities
        self._live: Live | None = None
        self._logged: tuple[Activity | None, float] = (None, 0.0)
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._watch, name="sgc-activities", daemon=True)
        self._thread.start()

    def close(self) -> None:
        self._closing.set()
        self._thread.join()
        self._draw(None)

    def _watch(self) -> None:
        while not self._closing.wait(_POLL_SECONDS):
            now = time.monotonic()
            slow = [each for each in list(self._activities) if now - each.started_at >= SHOW_AFTER_SECONDS]
            innermost = slow[-1] if slow else None
            if self._console.is_terminal:
                self._draw(innermost)
            elif innermost and innermost.title != LOADING_PYTORCH:
                self._log(innermost, now)

    def _draw(self, shown: Activity | None) -> None:
        if shown is None:
            if self._live:
                self._live.stop()
            self._live = None
            return
        if self._live is None:
            self._live = Live(
                console=self._console, auto_refresh=False, transient=True, redirect_stdout=False, redirect_stderr=False
            )
            self._live.start()
        self._live.update(Text(_describe(shown), no_wrap=True), refresh=True)

    def _log(self, shown: Activity, now: float) -> None:
        before, logged_at = self._logged
        pause = _LOG_EVERY_SECONDS if shown is before else SHOW_AFTER_SECONDS
        if now - logged_at >= pause:
            self._logged = (shown, now)
            self._console.print(_describe(shown), soft_wrap=True)


def _describe(shown: Activity) -> str:
    title = "".join(character if character.isprintable() else " " for character in shown.title)
    amount = ""
    if shown.total and shown.done:
        amount = f"{min(1, shown.done / shown.total):.0%}, "
    elif shown.done:
        amount = f"{shown.done:,.0f} so far, "
    return f"{title} ... {amount}{time.monotonic() - shown.started_at:.0f} s"
