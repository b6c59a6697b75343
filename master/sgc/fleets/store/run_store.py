"""This module is the master's side of the store. It holds what one attempt shares with its workers.

An attempt keeps its files under the prefix `runs/ID`. Requests and the ledger call that prefix its `session`.
A detached attempt has another prefix, which `detached/bucket.py` describes.

data/DIGEST.npy             kept, so that it is uploaded once
code/DIGEST.SUFFIX          code, starting weights, packages, files and their manifest; kept too
runs/ID/models/DIGEST       a model's description or its constants; deleted when the attempt ends
runs/ID/weights/M-STEP      deleted once its job is decoded and no call still names it
runs/ID/terms/M-STEP        where a job's partial gradients are, for reduce calls that started early; deleted with them
runs/ID/states/M-STEP       a checkpoint that the master wrote, for a segment to start from
runs/ID/results/TASK        a partial gradient, a reduced slice or a checkpoint; deleted after its last use
runs/ID/results/TASK-N      the checkpoint of a further model of a stack
runs/ID/results/TASK-report     a function's results, if they are too large for a response
runs/ID/results/TASK-heartbeat  how many heartbeats a function's call has sent
runs/ID/roster.json         which tasks are still wanted
runs/sharing.json           which runs compete for the quota; see `fleets/aws/sharing.py`
runs/ID/bandwidth           random bytes, written to measure the bandwidth
runs/ID/alive               rewritten every few seconds, so that `sgc clean` spares the attempt
"""

import functools
import hashlib
import json
import uuid
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import Future
from dataclasses import replace

from sgc.errors import RunError
from sgc.fleets.rpc.retry import RetryPolicy
from sgc.fleets.store.request_builder import RequestBuilder, terms_key, weights_key
from sgc.fleets.store.result_index import ResultIndex, StepOutput
from sgc.fleets.store.shared_inputs import SharedInputs, data_key
from sgc.fleets.store.transfers import DamagedError, Transfers
from sgc.scheduling.instructions import Job, Segment, Slice, Task
from sgc.scheduling.unit import Unit
from sgc_worker.runtime import cancellation
from sgc_worker.storage.base import Store
from sgc_worker.wire import frames, protocol
from sgc_worker.wire.protocol import WireDtype


class GradientStore:
    """This part holds the weights and the results of data-parallel steps."""

    def __init__(self, transfers: Transfers) -> None:
        self._transfers = transfers
        self.result_index = ResultIndex()
        self.step_output = StepOutput()

    def published(self, unit: Unit, step: int) -> Future[str | None]:
        """Return a future that is done once a request may name this step's weights."""
        return self._transfers["weights", unit, step]

    def publish(self, unit: Unit, step: int, frame: bytes) -> None:
        self._transfers.upload(
            ("weights", unit, step),
            self._transfers.store,
            weights_key(self._transfers.session, unit.index, step),
            lambda: frame,
        )

    def publish_terms(self, job: Job) -> None:
        """Upload the terms of each slice. If that fails, the waiting calls give up, and are made again."""
        shards = job.decoding()
        terms = [self.result_index.terms(Slice(job, number, shards)) for number in range(job.slices)]
        self._transfers.upload(
            ("terms", job), self._transfers.store, terms_key(self._transfers.session, job), json.dumps(terms).encode
        )

    def retire(self, job: Job) -> None:
        """Delete a job's weights and its stored results, in one request."""
        self._transfers.forget(("weights", job.unit, job.step))
        spent = [protocol.result_key(self._transfers.session, task) for task in self.result_index.release(job)]
        published_terms = self._transfers.forget(("terms", job))
        if published_terms:
            spent.append(published_terms)
        self.delete(weights_key(self._transfers.session, job.model, job.step), *spent)

    def delete(self, *keys: str) -> None:
        self._transfers.delete_later(functools.partial(self._transfers.store.delete_all, keys))

    def fetch(self, frame: frames.Frame) -> frames.Frame:
        """Return the result. It is downloaded if the response only names its key."""
        if frame.header["status"] != "stored":
            return frame
        try:
            _, result = self._transfers.download(self._transfers.store, frame.header["key"])
        except OSError as error:
            raise RunError(f"cannot read a result from the store: {error}") from error
        self.delete(frame.header["key"])
        return result

    def fetch_reduced(self, task: int) -> frames.Frame | None:
        """Return a reduced slice, or None if it is missing or damaged."""
        try:
            _, frame = self._transfers.download(
                self._transfers.store, protocol.result_key(self._transfers.session, task)
            )
        except (FileNotFoundError, DamagedError):
            return None
        except OSError as error:
            raise RunError(f"cannot read a sum from the store: {error}") from error
        if frame.header.get("task") != task:
            return None
        return frame


class CheckpointStore:
    """This part holds the checkpoints from which segments start, and those that they leave."""

    def __init__(self, transfers: Transfers) -> None:
        self._transfers = transfers
        self.are_needed = False
        """True if a checkpoint is not yet in the run's folder. It then stays in the store for a resume to fetch."""

    def publish(self, unit: Unit, step: int, content: Callable[[], bytes]) -> None:
        self._transfers.upload(("checkpoint", unit, step), self._transfers.data_store, self._key(unit, step), content)

    def put(self, unit: Unit, step: int, content: bytes) -> str:
        """Upload a checkpoint now, and return its key."""
        key = self._key(unit, step)
        self._transfers.data_store.write(key, content)
        return key

    def register(self, unit: Unit, step: int, key: str | None) -> None:
        """Record a checkpoint that is already in the store. With None, a worker builds the first one from the seed."""
        self._transfers.fulfil(("checkpoint", unit, step), key)

    def retire(self, segment: Segment) -> str | None:
        """Return the key of the checkpoint that the segment began with, which the caller may now delete."""
        return self._transfers.forget(("checkpoint", segment.unit, segment.start))

    def read(self, key: str) -> bytes:
        """Return a whole and undamaged checkpoint, or raise `OSError`."""
        return self._transfers.download(self._transfers.data_store, key)[0]

    def delete(self, key: str) -> None:
        self._transfers.delete_later(functools.partial(self._transfers.data_store.delete, key))

    def _key(self, unit: Unit, step: int) -> str:
        return f"{self._transfers.session}/states/{unit.index}-{step}"


class RunStore:
    """Callers take the part that they need: `inputs`, `gradients`, `checkpoints` or `requests`."""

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
        self._mount = mount
        self.session = session or f"runs/{uuid.uuid4().hex}"
        self._transfers = Transfers(store, self.session)
        self._keys: set[str] = set()
        self.downloads = self._transfers.downloads
        self.inputs = SharedInputs(self._transfers, is_remote=bool(retry_policy))
        self.gradients = GradientStore(self._transfers)
        self.checkpoints = CheckpointStore(self._transfers)
        self.requests = RequestBuilder(self.session, wire, self.gradients.result_index)

    @property
    def failure(self) -> RunError | None:
        """Return the error, if the store has been failing for longer than the run waits."""
        if not self._retry_policy:
            return self._transfers.failure
        return self._transfers.failure or self._retry_policy.failure

    def use_mount(self) -> None:
        """Send weights and results through the EFS mount, if the master has one.

        Call this before any model is uploaded.
        """
        if self._mount:
            self._transfers.store = self._mount
            self.requests = replace(self.requests, via="mount")

    def use_environment(self, manifest: str) -> None:
        self.requests = replace(self.requests, environment=manifest)

    def copy_data(self, apart_from: Iterable[str]) -> None:
        """Make workers copy the arrays to their own disks, except the arrays with these digests."""
        self.requests = replace(self.requests, uncopied=sorted(set(map(data_key, apart_from))))

    def put_once(self, frame: bytes) -> str:
        """Upload bytes once for this attempt, under a key that follows from their content."""
        key = f"{self.session}/models/{hashlib.sha256(frame).hexdigest()}"
        if key not in self._keys:
            self._transfers.store.write(key, frame)
            self._keys.add(key)
        return key

    def open_task_list(self) -> None:
        key = cancellation.key_of(self.session)
        if key not in self._keys:
            self.put_task_list(0, [])
            self._keys.add(key)

    def put_task_list(self, issued: int, wanted: Sequence[int], hurried: Sequence[int] = ()) -> None:
        cancellation.publish(self._transfers.store, self.session, issued, wanted, hurried)

    def heartbeats_of(self, task: Task) -> int:
        try:
            return int(self._transfers.data_store.read(protocol.heartbeat_key(self.session, task.id)))
        except (FileNotFoundError, ValueError):
            return 0

    def needs(self, task: Task) -> list[Future[str | None]]:
        """Return the uploads that must finish before the task's request can be built."""
        if task.segments:
            return [self._transfers["checkpoint", segment.unit, segment.start] for segment in task.segments]
        return [self.gradients.published(shard.job.unit, shard.job.step) for shard in task.shards]

    def abort(self, reason: BaseException) -> None:
        """Fail everything that waits for weights, because no more will be uploaded."""
        self._transfers.abort(reason)

    def clear(self, session: str) -> None:
        for store in filter(None, (self._mount, self._transfers.data_store)):
            store.clear(f"{session}/")

    def close(self) -> bool:
        """Delete this attempt's files. Return whether nothing is left."""
        self._transfers.close()
        try:
            self._transfers.store.delete(
                cancellation.key_of(self.session)
            )  # Without this list, running calls store nothing.
            if not self.checkpoints.are_needed:
                self.clear(self.session)
        except OSError:
            return False
        return not self.checkpoints.are_needed
