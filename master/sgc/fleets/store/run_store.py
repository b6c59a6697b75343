"""This module is the master's side of the store. It holds what one attempt shares with its workers.

An attempt keeps its files under the prefix `runs/ID`. Requests and the ledger call that prefix its `session`.
A detached attempt has another prefix, which `detached/bucket.py` describes.

data/DIGEST.npy             kept, so that it is uploaded once
code/DIGEST.SUFFIX          code and starting weights; kept too
runs/ID/models/DIGEST       a model's description or its constants; deleted when the attempt ends
runs/ID/weights/M-STEP      deleted once its job is decoded and no call still names it
runs/ID/terms/M-STEP        where a job's partial gradients are, for reduce calls that started early; deleted with them
runs/ID/states/M-STEP       a checkpoint that the master wrote, for a segment to start from
runs/ID/results/TASK        a partial gradient, a reduced slice or a checkpoint; deleted after its last use
runs/ID/results/TASK-N      the checkpoint of a further model of a stack
runs/ID/roster.json         which tasks are still wanted
runs/sharing.json           which runs compete for the quota; see `fleets/aws/sharing.py`
runs/ID/bandwidth           random bytes, written to measure the bandwidth
runs/ID/alive               rewritten every few seconds, so that `sgc clean` spares the attempt
"""

import functools
import hashlib
import json
import threading
import uuid
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import numpy as np

from sgc.data.dataset import Array
from sgc.errors import RunError, failed
from sgc.fleets.rpc.failures import CallError, FailureKind
from sgc.fleets.rpc.retry import FailureStreak, LimitedTries, RetryPolicy, retry
from sgc.fleets.store.pending_uploads import PendingUploads
from sgc.fleets.store.request_builder import RequestBuilder, terms_key, weights_key
from sgc.fleets.store.result_index import ResultIndex, StepOutput
from sgc.fleets.throughput import Throughput
from sgc.scheduling.instructions import Job, Segment, SegmentResult, Slice, Task
from sgc_worker.runtime import cancellation
from sgc_worker.storage.base import Store
from sgc_worker.train.progress import Evaluation, Progress
from sgc_worker.usercode.output import Line
from sgc_worker.wire import frames, protocol
from sgc_worker.wire.protocol import WireDtype

UPLOADED_AGAIN = "Some of the run's data or code had vanished from the store, and was uploaded again."

_READ_ATTEMPTS = 3
_ANNOUNCED_UPLOAD_BYTES = 2**24
_CHECKED_UPLOAD_BYTES = 2**16


def data_key(digest: str) -> str:
    return f"data/{digest}.npy"


def segment_results_of(header: dict[str, Any]) -> list[SegmentResult]:
    """Read the result of each segment from the header of a response."""
    models = header["models"]
    return [
        SegmentResult(
            progress=Progress.from_json(model["progress"]),
            key=model["key"],
            losses=[*map(tuple, model["losses"])],
            evaluations=list(map(Evaluation.from_json, model["evaluations"])),
            output=[Line(*line) for line in lines],
        )
        for model, lines in zip(models, header.get("output") or [[]] * len(models), strict=True)
    ]


class _DamagedError(OSError):
    """The store holds something other than what was written."""


class RunStore:
    def __init__(
        self,
        store: Store,
        wire: WireDtype,
        mount: Store | None = None,
        retry_policy: RetryPolicy | None = None,
        session: str | None = None,
    ) -> None:
        """Data and checkpoints go to `store`. So does everything else, unless `use_mount` is called."""
        self._retry_policy = retry_policy
        self._data_store = store
        self._store = store
        self._mount = mount
        self.session = session or f"runs/{uuid.uuid4().hex}"
        self.result_index = ResultIndex()
        self.step_output = StepOutput()
        self.requests = RequestBuilder(self.session, wire, self.result_index)
        self._keys: set[str] = set()
        self._shared: dict[str, tuple[Store, Callable[[], None]]] = {}
        """Other runs may share these keys, which can expire or be cleaned. Each has its store and its upload."""
        self._restoring = threading.Lock()
        self._unexpected: RunError | None = None
        self.keep_checkpoints = False
        """True if a checkpoint is not yet in the run's folder.

        `close` then leaves it in the store for a resume to fetch.
        """
        self._deletes = ThreadPoolExecutor(4, "sgc-delete")
        self._uploads = PendingUploads()
        self.downloads = Throughput()

    @property
    def failure(self) -> RunError | None:
        """Return the error, if the store has been failing for longer than the run waits."""
        if not self._retry_policy:
            return self._unexpected
        return self._unexpected or self._retry_policy.failure

    def use_mount(self) -> None:
        """Send weights and results through the EFS mount, if the master has one.

        Call this before any model is uploaded.
        """
        if self._mount:
            self._store = self._mount
            self.requests.via = "mount"

    def copy_data(self, apart_from: Iterable[str]) -> None:
        """Make workers copy the arrays to their own disks, except the arrays with these digests."""
        self.requests.uncopied = sorted(set(map(data_key, apart_from)))

    def put_data(self, array: Array, digest: str, say: Callable[[str], None]) -> None:
        key = data_key(digest)
        if key in self._shared:
            return
        upload = functools.partial(self._data_store.upload, key, lambda file: np.save(file, array))
        if not self._data_store.exists(key):
            if self._retry_policy and array.nbytes > _ANNOUNCED_UPLOAD_BYTES:
                say(f"Uploading {array.nbytes / 1e6:,.0f} MB of data.")
            upload()
        self._shared[key] = self._data_store, upload

    def put_code(self, key: str, source: bytes, say: Callable[[str], None]) -> None:
        if key in self._shared:
            return
        upload = functools.partial(self._store.write, key, source)
        if not (len(source) > _CHECKED_UPLOAD_BYTES and self._store.exists(key)):
            if self._retry_policy and len(source) > _ANNOUNCED_UPLOAD_BYTES:
                say(f"Uploading {len(source) / 1e6:,.0f} MB of weights.")
            upload()
        self._shared[key] = self._store, upload

    def restore_uploads(self) -> bool:
        """Upload again the data and the code that have vanished, and tell whether there were any.

        Many calls miss a file at once, and the first to ask does the work for all.
        """
        if not self._restoring.acquire(blocking=False):
            return False
        try:
            uploads = [upload for key, (store, upload) in list(self._shared.items()) if not store.exists(key)]
            for upload in uploads:
                upload()
            return bool(uploads)
        finally:
            self._restoring.release()

    def put_once(self, frame: bytes) -> str:
        """Upload bytes once for this attempt, under a key that follows from their content."""
        key = f"{self.session}/models/{hashlib.sha256(frame).hexdigest()}"
        if key not in self._keys:
            self._store.write(key, frame)
            self._keys.add(key)
        return key

    def open_task_list(self) -> None:
        key = cancellation.key_of(self.session)
        if key not in self._keys:
            self.put_task_list(0, [])
            self._keys.add(key)

    def put_task_list(self, issued: int, wanted: Sequence[int], hurried: Sequence[int] = ()) -> None:
        cancellation.publish(self._store, self.session, issued, wanted, hurried)

    def published(self, model: int, step: int) -> Future[str | None]:
        """Return a future that is done once a request may name this step's weights."""
        return self._uploads["weights", model, step]

    def publish(self, model: int, step: int, frame: bytes) -> None:
        self._uploads.upload(
            ("weights", model, step), self._store, weights_key(self.session, model, step), lambda: frame
        )

    def publish_terms(self, job: Job) -> None:
        """Upload the terms of each slice. If that fails, the waiting calls give up, and are made again."""
        shards = job.decoding()
        terms = [self.result_index.terms(Slice(job, number, shards)) for number in range(job.slices)]
        self._uploads.upload(("terms", job), self._store, terms_key(self.session, job), json.dumps(terms).encode)

    def retire(self, job: Job) -> None:
        """Delete a job's weights and its stored results, in one request."""
        self._uploads.forget(("weights", job.model, job.step))
        spent = [protocol.result_key(self.session, task) for task in self.result_index.release(job)]
        published_terms = self._uploads.forget(("terms", job))
        if published_terms:
            spent.append(published_terms)
        self.delete(weights_key(self.session, job.model, job.step), *spent)

    def publish_checkpoint(self, model: int, step: int, content: Callable[[], bytes]) -> None:
        self._uploads.upload(("checkpoint", model, step), self._data_store, self._checkpoint_key(model, step), content)

    def put_checkpoint(self, model: int, step: int, content: bytes) -> str:
        """Upload a checkpoint now, and return its key."""
        key = self._checkpoint_key(model, step)
        self._data_store.write(key, content)
        return key

    def register_checkpoint(self, model: int, step: int, key: str | None) -> None:
        """Record a checkpoint that is already in the store. With None, a worker builds the first one from the seed."""
        self._uploads.fulfil(("checkpoint", model, step), key)

    def retire_checkpoint(self, segment: Segment) -> str | None:
        """Return the key of the checkpoint that the segment began with, which the caller may now delete."""
        return self._uploads.forget(("checkpoint", segment.model, segment.start))

    def read_checkpoint(self, key: str) -> bytes:
        """Return a whole and undamaged checkpoint, or raise `OSError`."""
        return self._download(self._data_store, key)[0]

    def delete_checkpoint(self, key: str) -> None:
        self._delete_later(functools.partial(self._data_store.delete, key))

    def needs(self, task: Task) -> list[Future[str | None]]:
        """Return the uploads that must finish before the task's request can be built."""
        if task.segments:
            return [self._uploads["checkpoint", segment.model, segment.start] for segment in task.segments]
        return [self.published(shard.job.model, shard.job.step) for shard in task.shards]

    def abort(self, reason: BaseException) -> None:
        """Fail everything that waits for weights, because no more will be uploaded."""
        self._uploads.abort(reason)

    def delete(self, *keys: str) -> None:
        self._delete_later(functools.partial(self._store.delete_all, keys))

    def fetch(self, frame: frames.Frame) -> frames.Frame:
        """Return the result. It is downloaded if the response only names its key."""
        if frame.header["status"] != "stored":
            return frame
        try:
            _, result = self._download(self._store, frame.header["key"])
        except OSError as error:
            raise RunError(f"cannot read a result from the store: {error}") from error
        self.delete(frame.header["key"])
        return result

    def fetch_reduced(self, task: int) -> frames.Frame | None:
        """Return a reduced slice, or None if it is missing or damaged."""
        try:
            _, frame = self._download(self._store, protocol.result_key(self.session, task))
        except (FileNotFoundError, _DamagedError):
            return None
        except OSError as error:
            raise RunError(f"cannot read a sum from the store: {error}") from error
        if frame.header.get("task") != task:
            return None
        return frame

    def clear(self, session: str) -> None:
        for store in filter(None, (self._mount, self._data_store)):
            store.clear(f"{session}/")

    def close(self) -> bool:
        """Delete this attempt's files. Return whether nothing is left."""
        self._uploads.close()
        self._deletes.shutdown(cancel_futures=True)
        try:
            self._store.delete(cancellation.key_of(self.session))  # Without this list, running calls store nothing.
            if not self.keep_checkpoints:
                self.clear(self.session)
        except OSError:
            return False
        return not self.keep_checkpoints

    def _checkpoint_key(self, model: int, step: int) -> str:
        return f"{self.session}/states/{model}-{step}"

    def _delete_later(self, delete: Callable[[], None]) -> None:
        def run() -> None:
            try:
                delete()
            except OSError:  # What a failure leaves behind goes in `close`.
                pass
            except Exception as error:
                self._unexpected = failed("cannot delete from the store", error)
                self.abort(self._unexpected)

        self._deletes.submit(run)

    def _download(self, store: Store, key: str) -> tuple[bytes, frames.Frame]:
        def read(streak: FailureStreak) -> tuple[bytes, frames.Frame]:
            with self.downloads.under_way() as received:
                data = store.read(key)
                received(len(data))
            try:
                return data, frames.unpack(data)
            except frames.FrameError as error:
                raise CallError(FailureKind.TRANSIENT, str(error)) from error

        try:
            return retry(read, LimitedTries(_READ_ATTEMPTS))
        except CallError as error:
            raise _DamagedError(str(error)) from None
