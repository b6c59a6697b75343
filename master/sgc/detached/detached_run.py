"""A `DetachedRun` is one run in the bucket, as a user's machine sees it."""

import socket
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from sgc.detached import mirror
from sgc.detached.bucket import ATTEMPTS, moved_key
from sgc.detached.link import Link, read_link, write_link
from sgc.detached.records import NoRecordError, Pulled, Record
from sgc.detached.stack_runs import StackRuns
from sgc.errors import InputError, RunError
from sgc.files.stored import write_file
from sgc.messages import did_you_mean
from sgc.runs import lookup
from sgc.runs.folder import RunFolder
from sgc.runs.run_state import read_stored_checkpoints
from sgc_worker.wire import frames

_DOWNLOAD_TRIES = 4
_LONGEST_PLACE = 1000


class MisspeltNameError(NoRecordError):
    """The stack has no run of this name, but has one with a similar name."""


class DetachedRun:
    def __init__(self, stack: StackRuns, record: Record, folder: RunFolder | None) -> None:
        """`folder` is the run's own folder on this machine, if it has one."""
        self.stack = stack
        self.record = stack.checked(record)
        self.folder = folder
        self.manifest: mirror.Manifest = {}

    @classmethod
    def linked_from(cls, folder: RunFolder, link: Link, *, is_optional: bool = False) -> "DetachedRun":
        """If the run has left AWS, the link notes where it went.

        AWS is asked each time, because another account's stack of the same name would lack the run too.
        """
        stack = StackRuns.connect(link.stack, link.region, is_optional=is_optional)
        with suppress(NoRecordError):
            record = stack.records.read(link.name).record
            if record.id == link.id and record.state != "deleting":
                if link.gone:
                    write_link(folder, link.model_copy(update={"gone": None}))
                return cls(stack, record, folder)

        gone = link.gone or str(_gone(link.name).problem)
        with suppress(FileNotFoundError):
            place = stack.bucket.read(moved_key(link.id))[:_LONGEST_PLACE].decode(errors="replace")
            gone = f"the run {link.name} is no longer in AWS: it was resumed in {place}"
        with suppress(OSError):
            write_link(folder, link.model_copy(update={"gone": gone}))
            if link.is_origin:
                stack.bucket.delete(moved_key(link.id))
        raise NoRecordError(gone)

    @classmethod
    def named(cls, stack: StackRuns, name: str) -> "DetachedRun":
        if name == lookup.LATEST:
            name = next((record.name for record in stack.records.read_all()[0]), name)
        try:
            record = stack.records.read(name.removeprefix(f"{lookup.RUNS}/").rstrip("/")).record
        except NoRecordError as error:
            hint = did_you_mean(name, stack.records.names())
            if hint:
                raise MisspeltNameError(error.problem, remedy=hint) from None
            raise NoRecordError(error.problem, remedy="see `sgc runs`") from None
        if record.state == "deleting":
            raise _gone(record.name)
        return cls(stack, record, _folder_of(record))

    @property
    def name(self) -> str:
        return self.record.name

    @property
    def is_running(self) -> bool:
        return self.record.state == "running"

    def refresh(self, *, ask_state_machine: bool = True) -> None:
        with suppress(NoRecordError):
            record = self.stack.records.read(self.name).record
            if record.id == self.record.id and record.state != "deleting":
                self.record = self.stack.checked(record) if ask_state_machine else record
                return
        raise _gone(self.name)

    def download(self, folder: RunFolder, wanted: Callable[[Path], bool]) -> None:
        """A running master deletes old blocks after a while. The download then goes on from a newer manifest."""
        for _ in range(_DOWNLOAD_TRIES):
            with suppress(FileNotFoundError):
                self.manifest = mirror.read_manifest(self.stack.bucket, self.record.manifest)
                mirror.download(self.stack.bucket, self.manifest, folder, wanted)
                return
            self.refresh()
        if self.is_running:
            raise RunError(
                f"the run {self.name} changes faster than it downloads", remedy="try again once it has ended"
            )
        raise RunError(f"some files of the run {self.name} have been deleted from the bucket", remedy="start a new run")

    def download_checkpoints(self, folder: RunFolder, *, only_missing: bool) -> None:
        """Bring `states/` up to date. The checkpoints that the folder names by their keys become files."""
        stored = read_stored_checkpoints(folder)
        by_key = set(map(folder.checkpoint_of, stored))
        self.download(folder, lambda path: path.parent == folder.solo_checkpoints and path not in by_key)

        def fetch(model: int) -> None:
            if only_missing and folder.checkpoint_of(model).exists():
                return
            key = stored[model].key
            with suppress(FileNotFoundError, frames.FrameError):
                if key.startswith(f"{ATTEMPTS}{self.record.id}/"):
                    content = self.stack.bucket.read(key)
                    frames.unpack(content)
                    write_file(folder.checkpoint_of(model), content)
                    return
            raise RunError(
                f"the checkpoint of model {model} is missing from the bucket, or damaged", remedy="try again"
            )

        mirror.download_each("Downloading the checkpoints", fetch, stored)

    def link_from(self, folder: RunFolder) -> Link:
        """Return a new link to the run's current launch."""
        earlier = read_link(folder)
        return self.stack.link_to(self.record).model_copy(update={"is_origin": bool(earlier and earlier.is_origin)})

    def move_to(self, folder: RunFolder) -> None:
        """Delete the run from AWS, because this folder has all of it.

        If another folder launched the run, a note in the bucket tells that folder where it went.
        """
        if not self.link_from(folder).is_origin:
            place = f"{folder.path} on {socket.gethostname()}, at {time.strftime('%Y-%m-%d %H:%M %Z')}"
            self.stack.bucket.write(moved_key(self.record.id), place.encode(errors="replace"))
        self.stack.records.delete(self.record)
        folder.link.unlink()

    def mark_pulled(self, pulled: Pulled) -> None:
        """Let `sgc clean` delete the run. A later launch makes it unpulled again."""
        seen = self.record

        def mark(record: Record) -> None:
            if record.launch == seen.launch and record.state != "deleting":
                record.state = seen.state
                record.cause = seen.cause
                record.pulled = "all" if record.pulled == "all" else pulled

        self.stack.records.change(self.name, mark)


def _gone(name: str) -> InputError:
    problem = f"the run {name} is no longer in AWS: it was resumed on some machine without --detach, or deleted"
    return NoRecordError(problem, remedy="see `sgc runs`")


def _folder_of(record: Record) -> RunFolder | None:
    for path in lookup.runs_in(lookup.RUNS):
        folder = RunFolder(path.absolute())
        with suppress(InputError):
            link = read_link(folder)
            if link and link.id == record.id:
                return folder
    return None
