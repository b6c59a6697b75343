"""Training reports what happens through this interface. The reporter decides how to show it."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Protocol

from sgc.results import Score
from sgc.runs.status import RunStatus

Say = Callable[[str], None]


class Reporter(Protocol):
    shows_hints: bool

    def say(self, line: str) -> None: ...

    def alert(self, line: str) -> None:
        """Show this line at once, even while lines are held back."""

    def warn(self, line: str) -> None:
        """Show this line even to a user who has asked for quiet."""

    def approves(self, dollars: float) -> bool:
        """Return whether a run with this estimate may start."""

    def hold(self) -> None:
        """Hold lines back until `release`, so that a message about bad input appears alone."""

    def release(self) -> None: ...

    def progress(self, *, live: bool) -> AbstractContextManager[Callable[[RunStatus], None]]:
        """Yield a function that shows the run's status. Without `live`, it must leave the terminal's cursor alone."""

    def scored(self, score: Score) -> None:
        """Take a new validation score, on the driver's thread."""
