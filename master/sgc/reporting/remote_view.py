"""A `RemoteView` reads a detached run as if it were here, through a temporary copy of a few of its files."""

import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

from sgc.detached.detached_run import DetachedRun
from sgc.reporting.stored_runs import StoredRun, read_run
from sgc.results import Training
from sgc.runs.folder import RunFolder


class RemoteView(RunFolder):
    def __init__(self, path: Path, detached: DetachedRun) -> None:
        super().__init__(path)
        self.detached = detached

    @property
    def shown(self) -> str:
        return self.detached.folder.shown if self.detached.folder else self.detached.name

    def is_live(self) -> bool:
        return self.detached.is_running

    def fetch(self, wanted: Callable[[Path], bool]) -> None:
        self.detached.download(self, lambda path: path in (self.config, self.contents) or wanted(path))

    def read(self) -> StoredRun:
        """The record knows better than the folder whether the run goes on, because the folder shows each hand-over."""
        self.fetch(lambda path: path in (self.status, self.result, self.scores))
        record = self.detached.record
        stored = read_run(self)
        result = stored.result
        resuming = f"To continue the run: sgc resume {self.shown} --detach"
        if record.state == "running":
            notes = list(result.notes) if result.status == "running" else []
            notes.append(f"To watch it: sgc attach {self.shown}")
            result = replace(result, status="running", stopped=None)
        elif record.state == "failed":
            notes = [f"The run failed: {record.cause}", resuming]
            result = replace(result, status="failed", stopped=None)
        else:
            notes = [*result.notes, f"To fetch the result: sgc pull {self.shown}"]
        if isinstance(result, Training):
            result = replace(result, models=[replace(model, weights="") for model in result.models])
        result = replace(
            result,
            out=str(self.detached.folder.path) if self.detached.folder else record.name,
            detached=record.name,
            notes=tuple(notes),
        )
        return replace(stored, result=result)


@contextmanager
def viewing(detached: DetachedRun) -> Iterator[RemoteView]:
    with tempfile.TemporaryDirectory(prefix="sgc-") as scratch:
        yield RemoteView(Path(scratch, detached.name), detached)
