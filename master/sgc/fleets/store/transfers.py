"""`Transfers` moves one attempt's files to and from the store, and deletes them.

It tracks each upload, so that a request names a key only after the key exists.
"""

import threading
from collections.abc import Callable, Hashable
from concurrent.futures import Future, InvalidStateError, ThreadPoolExecutor
from contextlib import suppress

from sgc.errors import RunError, failed
from sgc.fleets.rpc.failures import CallError, FailureKind
from sgc.fleets.rpc.retry import FailureStreak, LimitedTries, retry
from sgc.fleets.throughput import Throughput
from sgc_worker.storage.base import Store
from sgc_worker.wire import frames

_READ_ATTEMPTS = 3


class DamagedError(OSError):
    """The store holds something other than what was written."""


class Transfers:
    """Each upload has one future. The writer or a waiter creates it, whichever comes first.

    Any thread may call any method.
    """

    def __init__(self, store: Store, session: str) -> None:
        self.session = session
        self.data_store = store
        """Data and checkpoints always go here."""
        self.store = store
        """Everything else goes here."""
        self.downloads = Throughput()
        self.failure: RunError | None = None
        self._deletes = ThreadPoolExecutor(4, "sgc-delete")
        self._futures: dict[Hashable, Future[str | None]] = {}
        self._uploads = ThreadPoolExecutor(4, "sgc-upload")
        self._aborted: BaseException | None = None
        self._lock = threading.Lock()

    def __getitem__(self, name: Hashable) -> Future[str | None]:
        with self._lock:
            if name not in self._futures:
                future = Future[str | None]()
                self._futures[name] = future
                future.set_running_or_notify_cancel()  # A waiter that gives up must not cancel it for the others.
                if self._aborted:
                    future.set_exception(self._aborted)
            return self._futures[name]

    def fulfil(self, name: Hashable, key: str | None) -> None:
        with suppress(InvalidStateError):
            self[name].set_result(key)

    def upload(self, name: Hashable, store: Store, key: str, content: Callable[[], bytes]) -> None:
        future = self[name]

        def write() -> None:
            try:
                store.write(key, content())
            except BaseException as error:
                with suppress(InvalidStateError):
                    future.set_exception(failed("cannot write weights to the store", error))
            else:
                with suppress(InvalidStateError):
                    future.set_result(key)

        self._uploads.submit(write)

    def forget(self, name: Hashable) -> str | None:
        """Stop tracking an upload. Return its key, if it was ever written."""
        with self._lock:
            future = self._futures.pop(name, None)
        if future and future.done() and not future.exception():
            return future.result()
        return None

    def delete_later(self, delete: Callable[[], None]) -> None:
        def run() -> None:
            try:
                delete()
            except OSError:  # What a failure leaves behind goes in `close`.
                pass
            except Exception as error:
                self.failure = failed("cannot delete from the store", error)
                self.abort(self.failure)

        self._deletes.submit(run)

    def download(self, store: Store, key: str) -> tuple[bytes, frames.Frame]:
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
            raise DamagedError(str(error)) from None

    def abort(self, reason: BaseException) -> None:
        """Fail all pending uploads, because nothing more will be written."""
        # It is raised on other threads.
        if not isinstance(reason, Exception):
            reason = RunError("interrupted")
        with self._lock:
            self._aborted = reason
            for future in self._futures.values():
                with suppress(InvalidStateError):
                    future.set_exception(reason)

    def close(self) -> None:
        self.abort(RunError("the run has ended"))
        self._uploads.shutdown(cancel_futures=True)
        self._deletes.shutdown(cancel_futures=True)
