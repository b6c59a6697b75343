"""This module tracks uploads to the store, so that a request names a key only after the key exists."""

import threading
from collections.abc import Callable, Hashable
from concurrent.futures import Future, InvalidStateError, ThreadPoolExecutor
from contextlib import suppress

from sgc.errors import RunError, failed
from sgc_worker.storage.base import Store


class PendingUploads:
    """Each upload has one future. The writer or a waiter creates it, whichever comes first.

    Any thread may call any method.
    """

    def __init__(self) -> None:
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
