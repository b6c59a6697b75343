"""A report says what became of the items of one call. The worker writes it, and the run's folder keeps it.

It is a frame. The header has `format` and `entries`. The blobs are each entry's value, followed by its files.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, Literal, NamedTuple

from sgc_worker.wire import frames

FORMAT = 1
MOST_RESULT_BYTES = 64 * 2**20
MOST_FILE_BYTES = 256 * 2**20
MOST_FILES = 1000
MOST_STATE_BYTES = 512 * 2**20

Scores = Sequence[tuple[int, dict[str, float]]]
"""These are steps, each with the scores that were logged at it."""


class ItemFailure(NamedTuple):
    kind: str
    """This is the exception's class, or else Crash, Timeout, OutOfMemory, NotPlainData or TooLarge."""
    message: str
    place: str = ""
    """This is the innermost line of the user's code, as in "train.py, line 12"."""
    traceback: str = ""
    remedy: str = ""

    def __str__(self) -> str:
        text = ": ".join(filter(None, [self.place, self.kind, self.message]))
        return f"{text}; {self.remedy}" if self.remedy else text


class Entry(NamedTuple):
    item: int
    state: Literal["done", "failed", "running"] = "done"
    """A running item goes on in another call."""
    trial: int | None = None
    """In a study, the item is the trial with this number."""
    value: frames.Bytes = b""
    """This is plain data: the function's result, or the record of a trial."""
    failure: ItemFailure | None = None
    scores: Scores = ()
    files: Mapping[str, frames.Bytes] = {}
    notes: Sequence[str] = ()
    """These are warnings for the user."""
    tries: int = 0
    """A running item has crashed or timed out this often since its last checkpoint."""
    has_checkpoint: bool = False

    @property
    def number(self) -> int:
        """Return the number by which the user knows the item."""
        return self.item if self.trial is None else self.trial

    @property
    def size_bytes(self) -> int:
        return len(self.value) + sum(map(len, self.files.values()))


def pack(entries: Sequence[Entry]) -> bytes:
    blobs = [blob for entry in entries for blob in (entry.value, *entry.files.values())]
    return frames.pack({"format": FORMAT, "entries": list(map(_stored, entries))}, blobs)


def entries_of(frame: frames.Frame) -> Iterator[Entry]:
    blobs = iter(frame.blobs)
    for fields in frame.header.get("entries", ()):
        yield Entry(
            item=fields["item"],
            state=fields.get("state", "done"),
            trial=fields.get("trial"),
            value=next(blobs),
            failure=ItemFailure(*fields["failure"]) if "failure" in fields else None,
            scores=fields.get("scores", ()),
            files={name: next(blobs) for name in fields.get("files", ())},
            notes=fields.get("notes", ()),
            tries=fields.get("tries", 0),
            has_checkpoint=fields.get("has_checkpoint", False),
        )


def _stored(entry: Entry) -> dict[str, Any]:
    """A field that has its default is left out, because a run may have millions of entries."""
    optional = {
        "state": entry.state != "done" and entry.state,
        "failure": entry.failure,
        "scores": entry.scores,
        "files": list(entry.files),
        "notes": entry.notes,
        "tries": entry.tries,
        "has_checkpoint": entry.has_checkpoint,
    }
    fields: dict[str, Any] = {"item": entry.item} | {name: value for name, value in optional.items() if value}
    if entry.trial is not None:
        fields["trial"] = entry.trial
    return fields
