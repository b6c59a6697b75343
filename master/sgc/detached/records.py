"""A detached run's record is the one thing in the bucket that changes in place.

Every change is a conditional write, which fails if somebody else has written since the record was read.
The record names the run's folder, bounds its cost, and says which master holds the lease.
So a master that has lost the lease can neither change the folder nor reserve more money.
"""

import json
import random
import re
import time
import uuid
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import Annotated, Any, Literal, NamedTuple

from pydantic import BaseModel, Field

from sgc.detached.bucket import RECORDS, Bucket
from sgc.errors import InputError, RunError
from sgc.estimates.cost.prices import Prices
from sgc.files.stored import parse_stored
from sgc.results import ListedRun

FORMAT = 1
MASTER_LOG_FORMAT = 1
"""`master-log.jsonl` has the lines that a detached run would have printed on a terminal."""
LEASE_SECONDS = 4.0
NAME = r"[A-Za-z0-9][A-Za-z0-9._-]{0,99}"
_TRIES = 40
_LONGEST_PAUSE_SECONDS = 0.2
_READS_AT_ONCE = 8

Id = Annotated[str, Field(pattern="^[0-9a-f]{32}$")]
Pulled = Literal["no", "best", "all"]
_LONGEST_CAUSE = 600


class Place(NamedTuple):
    """This is a range of bytes in an object."""

    key: str
    start: int
    stop: int


class Record(BaseModel):
    name: Annotated[str, Field(pattern=f"^{NAME}$")]
    id: Id
    launch: Id
    """Each `train --detach` or `resume --detach` is a launch. It names the plan and the state machine's execution."""
    launched_at: float
    state: Literal["running", "finished", "failed", "deleting"] = "running"
    cause: str | None = None
    """The latest failure had this cause."""
    pulled: Pulled = "no"
    manifest: Place
    summary: ListedRun

    attempt: int = 0
    """Each master that takes the lease makes one attempt. Attempt 0 is the upload."""
    is_held: bool = False
    held_until: float = 0.0
    steps_saved: int = 0
    failures: int = 0
    """This many attempts have failed since a step was last saved."""

    limit_usd: float
    prices: Prices
    saving_seconds: float
    """The last master needs about this long to save the models."""
    workers_usd: float = 0.0
    """Everything except the masters has cost at most this much."""
    master_usd: float = 0.0
    counted_until: float | None = None
    """`master_usd` covers the masters' time until then."""
    revision: str = ""

    @property
    def has_a_master(self) -> bool:
        """Only masters ask this, because their clocks agree. A wrong answer costs time, and never a weight."""
        return self.is_held and time.time() < self.held_until


class Tagged(NamedTuple):
    record: Record
    tag: str


class NoRecordError(InputError):
    """The bucket has no run of this name."""


def new_id() -> str:
    return uuid.uuid4().hex


def name_from(text: str) -> str:
    return re.sub(r"[^A-Za-z0-9._-]+", "-", text).strip("._-")[:80] or "run"


class Records:
    def __init__(self, bucket: Bucket) -> None:
        self._bucket = bucket

    def names(self) -> list[str]:
        return [key.removeprefix(RECORDS).removesuffix(".json") for key, _ in self._bucket.sizes(RECORDS)]

    def read(self, name: str) -> Tagged:
        try:
            if not re.fullmatch(NAME, name):
                raise FileNotFoundError(name)
            content, tag = self._bucket.read_with_tag(_key_of(name))
        except FileNotFoundError:
            raise NoRecordError(f"the stack has no detached run {name!r}") from None
        record = parse_stored(content, f"the run {name}", Record, FORMAT)
        if record is None:
            raise InputError(f"the record of the run {name} is damaged", remedy=f"delete {_key_of(name)}")
        return Tagged(record, tag)

    def read_all(self) -> tuple[list[Record], list[str]]:
        """Return the records with the latest launch first, and the names of those that cannot be read."""
        unreadable = []

        def read(name: str) -> Record | None:
            try:
                return self.read(name).record
            except NoRecordError:
                return None
            except InputError:
                unreadable.append(name)
                return None

        with ThreadPoolExecutor(_READS_AT_ONCE) as pool:
            records = [record for record in pool.map(read, self.names()) if record]
        return sorted(records, key=lambda record: record.launched_at, reverse=True), sorted(unreadable)

    def create(self, record: Record) -> Record:
        """Store a new record. If its name is taken, a number is added to it."""
        taken = set(self.names())
        for number in range(1, len(taken) + _TRIES):
            named = record.model_copy(update={"name": f"{record.name}-{number}" if number > 1 else record.name})
            if named.name not in taken and (self._write(named, None) or self.read(named.name).record.id == record.id):
                return named
        raise RunError(f"no name like {record.name!r} is free", remedy="try again")

    def change(self, name: str, edit: Callable[[Record], None], known: Tagged | None = None) -> Tagged:
        """Apply `edit` to the record as it is in the bucket. It may run several times, and may raise to refuse."""
        known = known or self.read(name)
        for tries in range(_TRIES):
            record = known.record.model_copy()
            edit(record)
            tag = self._write(record, known.tag)
            if tag:
                return Tagged(record, tag)
            time.sleep(random.uniform(0, min(_LONGEST_PAUSE_SECONDS, 0.01 * tries)))
            known = self.read(name)
            if known.record.revision == record.revision:  # The write arrived, and only its response was lost.
                return known
        raise RunError(f"the record of the run {name} keeps changing", remedy="try again")

    def delete(self, seen: Record) -> None:
        """Delete a run and its files, unless somebody has launched it again since it was `seen`."""

        def claim(record: Record) -> None:
            if record.launch != seen.launch:
                raise InputError(f"the run {seen.name} has just been resumed in AWS", remedy="see `sgc runs`")
            record.state = "deleting"

        self.change(seen.name, claim)
        self._bucket.delete(_key_of(seen.name))
        self._bucket.clear_run(seen.id)

    def _write(self, record: Record, tag: str | None) -> str | None:
        record.revision = new_id()
        content = json.dumps({"format": FORMAT, **record.model_dump(mode="json")}).encode()
        return self._bucket.write_if(_key_of(record.name), content, tag)


def _key_of(name: str) -> str:
    return f"{RECORDS}{name}.json"


def cause_of(error: Mapping[str, Any]) -> str:
    """Step Functions gives an error's name and its cause. The cause of a function's own error is JSON."""
    kind = error.get("Error") or "an unknown error"
    text = error.get("Cause") or ""
    with suppress(ValueError, KeyError, AttributeError):
        inner = json.loads(text)
        kind = inner.get("errorType", kind)
        text = inner["errorMessage"]
    return " ".join(f"{kind}: {text}".removesuffix(": ").split())[:_LONGEST_CAUSE]
