"""The master's side of the store: what one session shares with its workers, and their requests.

data/DIGEST.npy             kept, so that it is uploaded once
code/DIGEST.py              kept
runs/ID/models/M            deleted when the session ends
runs/ID/weights/M-STEP      deleted once its job is decoded and no call still names it
runs/ID/results/TASK        deleted once it is read, or known to be of no use
runs/ID/roster.json         which tasks are still wanted
"""

import hashlib
import threading
import uuid
from collections.abc import Sequence
from concurrent.futures import Future, InvalidStateError, ThreadPoolExecutor
from contextlib import suppress

import numpy as np

from sgc.data.dataset import Array
from sgc.errors import RunError
from sgc.fleets.throughput import Throughput
from sgc.scheduling.actions import Work
from sgc_worker import frames, protocol, roster
from sgc_worker.protocol import Part, Request, Wire
from sgc_worker.stores import Store

_READ_ATTEMPTS = 3


def code_key(source: bytes) -> str:
    return f"code/{hashlib.sha256(source).hexdigest()}.py"


class Exchange:
    def __init__(self, store: Store, wire: Wire, mount: Store | None = None) -> None:
        """Data goes to `store`. The rest goes to `mount` where the master has one."""
        self._data_store, self._store, self._wire = store, mount or store, wire
        self._common: Request = {
            "protocol": protocol.VERSION,
            "action": "compute",
            "via": "mount" if mount else "store",
        }
        self.session = f"runs/{uuid.uuid4().hex}"
        self.models: list[str] = []
        self.data_bytes = 0
        self._uploads = ThreadPoolExecutor(4, "sgc-upload")
        self._chores = ThreadPoolExecutor(4, "sgc-delete")
        self._published: dict[tuple[int, int], Future[None]] = {}
        self._aborted: BaseException | None = None
        self._lock = threading.Lock()
        self.downloads = Throughput()

    def put_data(self, array: Array, digest: str) -> str:
        key = f"data/{digest}.npy"
        self.data_bytes += array.nbytes
        if not self._data_store.exists(key):
            self._data_store.upload(key, lambda file: np.save(file, array))
        return key

    def put_code(self, source: bytes) -> None:
        self._store.write(code_key(source), source)

    def put_model(self, frame: bytes) -> None:
        self.models.append(f"{self.session}/models/{len(self.models)}")
        self._store.write(self.models[-1], frame)

    def put_roster(self, issued: int, wanted: Sequence[int]) -> None:
        roster.publish(self._store, self.session, issued, wanted)

    def published(self, model: int, step: int) -> Future[None]:
        """Done once a request may name this step's weights."""
        with self._lock:
            if (model, step) not in self._published:
                self._published[model, step] = future = Future[None]()
                future.set_running_or_notify_cancel()  # A waiter that gives up must not cancel it for the others.
                if self._aborted:
                    future.set_exception(self._aborted)
            return self._published[model, step]

    def publish(self, model: int, step: int, frame: bytes) -> None:
        future = self.published(model, step)

        def upload() -> None:
            try:
                self._store.write(self._weights_key(model, step), frame)
            except OSError as error:
                future.set_exception(RunError(f"cannot write weights to the store: {error}"))
            else:
                future.set_result(None)

        self._uploads.submit(upload)

    def abort(self, reason: BaseException) -> None:
        """No more weights will come."""
        with self._lock:
            self._aborted = reason
            for future in self._published.values():
                with suppress(InvalidStateError):
                    future.set_exception(reason)

    def retire(self, model: int, step: int) -> None:
        with self._lock:
            self._published.pop((model, step), None)
        self.delete(self._weights_key(model, step))

    def delete(self, key: str) -> None:
        self._chores.submit(self._store.delete, key)  # What a failure leaves behind goes in `close`.

    def request(self, task: int, works: Sequence[Work], *, raw: bool) -> Request:
        parts: list[Part] = [
            {
                "model": self.models[work.job.model],
                "weights": self._weights_key(work.job.model, work.job.step),
                "spans": work.spans,
            }
            for work in works
        ]
        return {**self._common, "raw": raw, "session": self.session, "task": task, "wire": self._wire, "parts": parts}

    def warm_request(self, hold_seconds: float, *, raw: bool) -> Request:
        return {**self._common, "action": "warm", "raw": raw, "models": self.models, "hold_seconds": hold_seconds}

    def fetch(self, frame: frames.Frame) -> frames.Frame:
        """The result itself, if the response only says where it is."""
        if frame.header["status"] != "stored":
            return frame
        for _ in range(_READ_ATTEMPTS):
            try:
                with self.downloads.under_way() as received:
                    received(len(data := self._store.read(frame.header["key"])))
                result = frames.unpack(data)
            except (OSError, frames.FrameError) as error:
                problem = error
            else:
                self.delete(frame.header["key"])
                return result
        raise RunError(f"cannot read a result from the store: {problem}")

    def close(self) -> None:
        for pool in (self._uploads, self._chores):
            pool.shutdown(cancel_futures=True)
        with suppress(OSError):  # The bucket expires what is left.
            self._store.clear(f"{self.session}/")

    def _weights_key(self, model: int, step: int) -> str:
        return f"{self.session}/weights/{model}-{step}"
