"""A detached master has no terminal. Its lines go to the run's folder, where `sgc attach` reads them."""

import threading
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext, suppress

from sgc.results import Score
from sgc.runs.folder import RunFolder
from sgc.runs.master_log import MasterLog
from sgc.runs.status import RunStatus


class LogReporter:
    shows_hints = False

    def __init__(self, folder: RunFolder) -> None:
        self._log = MasterLog(folder)
        self._lock = threading.Lock()
        self.status: RunStatus | None = None

    def say(self, line: str) -> None:
        with self._lock, suppress(OSError):
            self._log.add(line)

    def alert(self, line: str) -> None:
        self.say(line)

    def warn(self, line: str) -> None:
        self.say(line)

    def approves(self, dollars: float) -> bool:
        return True

    def hold(self) -> None:
        """Do nothing, because the launch has already checked the input."""

    def release(self) -> None:
        """Do nothing, because no line is held back."""

    def progress(self, *, live: bool) -> AbstractContextManager[Callable[[RunStatus], None]]:
        return nullcontext(self._keep)

    def scored(self, score: Score) -> None:
        """Do nothing, because the user's `on_score` is not in AWS."""

    def _keep(self, status: RunStatus) -> None:
        self.status = status
