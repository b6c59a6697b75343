"""This part of the bucket holds detached runs. Nothing in it expires.

detached/records/NAME.json         where the run stands, and who drives it; see `records.py`
detached/inputs/ID/                the plan, the data, the code and requests to stop; only users write here
detached/folders/ID/N/             the blocks of the run's folder that attempt N wrote; see `mirror.py`
detached/attempts/ID/N/            what attempt N shares with its workers, laid out as in `run_store.py`
detached/moved/ID                  where a run went that has left AWS, until the folder that launched it has read that

Workers may read `attempts/`, and write only its `results/`.
"""

import re
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from typing import Any

import boto3
from boto3.s3.transfer import TransferConfig
from botocore.exceptions import ClientError

from sgc_worker.storage.base import is_transient
from sgc_worker.storage.s3 import S3Store

RECORDS = "detached/records/"
INPUTS = "detached/inputs/"
FOLDERS = "detached/folders/"
ATTEMPTS = "detached/attempts/"

_LOST_RACE = ("PreconditionFailed", "ConditionalRequestConflict", "NoSuchKey")
_COPYING = TransferConfig(
    multipart_threshold=2**29, multipart_chunksize=2**29, use_threads=False, preferred_transfer_client="classic"
)
_OF_A_RUN = re.compile(r"detached/(?:inputs|folders|attempts)/([0-9a-f]{32})/")


def plan_key(run_id: str, launch: str) -> str:
    return f"{INPUTS}{run_id}/plan-{launch}"


def stop_key(run_id: str, launch: str) -> str:
    return f"{INPUTS}{run_id}/stop-{launch}"


def starting_key(run_id: str) -> str:
    return f"{INPUTS}{run_id}/starting"


def moved_key(run_id: str) -> str:
    return f"detached/moved/{run_id}"


def input_key(run_id: str, shared_key: str) -> str:
    """Return where a run keeps its own copy of an array or of code, since the shared copy expires."""
    return f"{INPUTS}{run_id}/{shared_key}"


class Bucket(S3Store):
    """This store also writes conditionally, copies within S3, and counts its requests."""

    def __init__(self, url: str, session: boto3.Session | None, attempts: int = 6, silence_seconds: float = 30) -> None:
        super().__init__(url, session, attempts, silence_seconds)
        self.reads = 0
        self.writes = 0
        self.had_an_outage = False
        self._client.meta.events.register("before-send.s3", self._count)

    def read_with_tag(self, key: str) -> tuple[bytes, str]:
        with self._at(key) as name:
            found = self._client.get_object(Bucket=self._bucket, Key=name)
            return found["Body"].read(), found["ETag"]

    def write_if(self, key: str, data: bytes, tag: str | None) -> str | None:
        """Write only if the key still has this tag, or with no tag, only if it is missing.

        Return the new tag, or None if somebody else has written first.
        """
        condition: dict[str, Any] = {"IfMatch": tag} if tag else {"IfNoneMatch": "*"}
        with self._at(key) as name:
            try:
                return self._client.put_object(Bucket=self._bucket, Key=name, Body=data, **condition)["ETag"]
            except ClientError as error:
                if error.response.get("Error", {}).get("Code") in _LOST_RACE:
                    return None
                raise

    def copy(self, source: str, target: str) -> None:
        with self._at(source) as name:
            self._client.copy(
                {"Bucket": self._bucket, "Key": name}, self._bucket, self._prefix + target, Config=_COPYING
            )

    def bytes_by_run(self) -> dict[str, int]:
        """Return the size of each run's files, by its id."""
        sizes: dict[str, int] = {}
        for key, size in self.sizes("detached/"):
            found = _OF_A_RUN.match(key)
            if found:
                sizes[found[1]] = sizes.get(found[1], 0) + size
        return sizes

    def clear_run(self, run_id: str) -> None:
        for prefix in (ATTEMPTS, FOLDERS, INPUTS):
            self.clear(f"{prefix}{run_id}/")

    def sweep(self, prefix: str, last_attempt: int, keep: Collection[str]) -> None:
        """Delete what attempts up to this one have left, except `keep`.

        A later attempt's keys are never touched, so this is safe even for a master that has lost its lease.
        """
        spent = []
        for key, _ in self.sizes(prefix):
            attempt = key.removeprefix(prefix).partition("/")[0]
            if attempt.isdecimal() and int(attempt) <= last_attempt and key not in keep:
                spent.append(key)
        self.delete_all(spent)

    def _count(self, request: Any, **others: Any) -> None:
        if request.method in ("GET", "HEAD") and "list-type" not in request.url:
            self.reads += 1
        else:
            self.writes += 1

    @contextmanager
    def _at(self, key: str) -> Iterator[str]:
        try:
            with super()._at(key) as name:
                yield name
        except OSError as error:
            self.had_an_outage |= is_transient(error)
            raise
