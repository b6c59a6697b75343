"""This module wraps a store that is across a network, and retries its requests."""

from collections.abc import Callable, Sequence
from concurrent.futures import wait
from pathlib import Path
from typing import IO, TypeVar

from sgc.errors import RunError
from sgc.fleets.rpc.clock import unsuspended_time
from sgc.fleets.rpc.event_loop import DaemonExecutor
from sgc.fleets.rpc.failures import CallError, FailureKind
from sgc.fleets.rpc.retry import POLL_SECONDS, FailureStreak, RetryPolicy, retry
from sgc_worker.storage.base import ExpiredKeysError, Store, is_transient

_SILENCE_SECONDS = 10.0
_SLOWEST_BYTES_PER_SECOND = 1e5

_Value = TypeVar("_Value")


class RetryingStore:
    """This store retries transient errors. It stops as soon as its retry policy says so, even during a request."""

    def __init__(self, store: Store, retry_policy: RetryPolicy, renew_keys: Callable[[], None]) -> None:
        self._store = store
        self._retry_policy = retry_policy
        self._renew_keys = renew_keys
        self._threads = DaemonExecutor()
        self._largest_bytes = 0
        """This is the largest transfer so far, which bounds what a read may return."""

    def read(self, key: str) -> bytes:
        data = self._retry(lambda: self._store.read(key), lambda: self._largest_bytes)
        self._largest_bytes = max(self._largest_bytes, len(data))
        return data

    def read_range(self, key: str, start: int, stop: int) -> bytes:
        return self._retry(lambda: self._store.read_range(key, start, stop), lambda: stop - start)

    def write(self, key: str, data: bytes) -> None:
        self._largest_bytes = max(self._largest_bytes, len(data))
        self._retry(lambda: self._store.write(key, data), lambda: len(data))

    def upload(self, key: str, save: Callable[[IO[bytes]], None]) -> None:
        sizes = [0]

        def measured(file: IO[bytes]) -> None:
            save(file)
            sizes.append(file.tell())

        self._retry(lambda: self._store.upload(key, measured), lambda: sizes[-1])

    def download(self, key: str, path: Path) -> None:
        self._retry(lambda: self._store.download(key, path), lambda: self._largest_bytes)

    def exists(self, key: str) -> bool:
        return self._retry(lambda: self._store.exists(key))

    def delete(self, key: str) -> None:
        self._retry(lambda: self._store.delete(key))

    def delete_all(self, keys: Sequence[str]) -> None:
        self._retry(lambda: self._store.delete_all(keys))

    def clear(self, prefix: str) -> None:
        self._retry(lambda: self._store.clear(prefix))

    def sizes(self, prefix: str) -> list[tuple[str, int]]:
        return self._retry(lambda: self._store.sizes(prefix))

    def path_of(self, key: str) -> Path | None:
        return self._store.path_of(key)

    def _retry(self, request: Callable[[], _Value], size_bytes: Callable[[], int] = int) -> _Value:
        try:
            return retry(lambda streak: self._attempt(request, size_bytes, streak), self._retry_policy)
        except RunError:
            raise self._gave_up() from None

    def _attempt(self, request: Callable[[], _Value], size_bytes: Callable[[], int], streak: FailureStreak) -> _Value:
        """Make the request on a thread that can be abandoned, so that no hung socket holds up Ctrl-C."""
        policy = self._retry_policy
        if policy.stopped:
            raise self._gave_up()
        started = unsuspended_time()
        future = self._threads.submit(request)
        while not wait([future], POLL_SECONDS).done:
            if policy.stopped:
                raise self._gave_up()
            waited = unsuspended_time() - started
            if waited > _SILENCE_SECONDS + size_bytes() / _SLOWEST_BYTES_PER_SECOND:
                silence = CallError(FailureKind.TRANSIENT, f"no response in {waited:.0f} s")
                silence.seconds = waited
                policy.failed(streak, silence)

        error = future.exception()
        if isinstance(error, ExpiredKeysError):
            self._renew_keys()
            raise CallError(FailureKind.CREDENTIALS, str(error))
        if isinstance(error, OSError) and is_transient(error):
            raise CallError(FailureKind.TRANSIENT, str(error))
        policy.succeeded()
        return future.result()

    def _gave_up(self) -> OSError:
        return OSError(str(self._retry_policy.failure or "the store did not respond before the run ended"))
