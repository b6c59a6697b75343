"""This module shows the progress of a run in the terminal. Everything goes to stderr."""

import sys
import threading
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import TYPE_CHECKING

import click
from rich.console import Console
from rich.live import Live
from rich.text import Text

from sgc.activity import LOADING_PYTORCH, Activity, watched
from sgc.errors import InputError, Interrupted, RunError
from sgc.messages import printable, printable_lines, shortened
from sgc.results import Score
from sgc_worker.usercode.user_errors import traceback_of

if TYPE_CHECKING:
    from sgc.runs.status import RunStatus

_ASK_ABOVE_USD = 5.0
SHOW_AFTER_SECONDS = 2.0
_LOG_EVERY_SECONDS = 10.0
_POLL_SECONDS = 0.2


def make_console(*, stderr: bool = False, quiet: bool = False) -> Console:
    """The console keeps the stream of this moment, so it still shows while a library's output is silenced."""
    console = Console(
        file=sys.stderr if stderr else sys.stdout, quiet=quiet, markup=False, highlight=False, emoji=False
    )
    if not (console.is_terminal or console.is_jupyter):
        console.width = 200
    return console


def can_ask() -> bool:
    return bool(sys.stdin and sys.stdin.isatty() and sys.stderr.isatty())


def agrees(question: str) -> bool:
    """Ask the user for confirmation. The question is asked only on a terminal."""
    if not can_ask():
        return True
    try:
        return click.confirm(printable(question), err=True)
    except click.Abort:
        raise Interrupted("interrupted") from None


class ConsoleReporter:
    def __init__(
        self, *, quiet: bool = False, hints: bool = True, on_score: Callable[[Score], object] | None = None
    ) -> None:
        if not (on_score is None or callable(on_score)):
            raise InputError(f"on_score is {shortened(on_score)}", remedy="give a function that takes one score")
        self._on_score = on_score
        self.calls_back = on_score is not None
        self._console = make_console(stderr=True, quiet=quiet)
        self.shows_hints = hints and not quiet
        self._held: list[str] | None = None

        self._estimated = 0.0
        self._approved = False
        self._asking = threading.Lock()
        """The live table must not draw over a question."""

    def say(self, line: str) -> None:
        if self._held is None:
            self._console.print(printable(line), soft_wrap=True)
        else:
            self._held.append(line)

    def alert(self, line: str) -> None:
        self.release()
        self.say(line)

    def warn(self, line: str) -> None:
        if self._console.quiet:
            warnings.warn(line.removeprefix("Warning: "), stacklevel=2)
        self._console.print(printable(line), soft_wrap=True, style="bold red")

    def approves(self, dollars: float) -> bool:
        """Return whether the run may start.

        A command of several runs asks once, when their estimates together pass the limit.
        """
        self._estimated += dollars
        if self._estimated > _ASK_ABOVE_USD and not self._approved:
            with self._asking:
                self._approved = agrees(f"The estimate is ${self._estimated:,.2f}. Go on?")
            return self._approved
        return True

    def showing_activities(self) -> AbstractContextManager[None]:
        """Show the progress of long work in this block, even while lines are held back."""
        return showing_activities(self._console)

    def hold(self) -> None:
        self._held = []

    def release(self) -> None:
        lines = self._held or []
        self._held = None
        for line in lines:
            self.say(line)

    @contextmanager
    def debugging(self) -> Iterator[None]:
        """Leave the terminal to a debugger, and show the traceback of an error in the user's code."""
        try:
            with watched():  # Nothing shows this list.
                yield
        except InputError as error:
            if error.__cause__:
                self._console.print(printable_lines(traceback_of(error.__cause__)), soft_wrap=True)
            raise

    @contextmanager
    def progress(self, *, live: bool) -> Iterator[Callable[["RunStatus"], None]]:
        from sgc.reporting.live_view import showing_status

        with showing_status(self._console, live=live) as show:
            yield lambda status: None if self._asking.locked() else show(status)

    def scored(self, score: Score) -> None:
        if self._on_score is None:
            return
        try:
            self._on_score(score)
        except Exception as error:
            raise RunError(f"on_score failed: {type(error).__name__}: {error}") from error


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
