"""A store holds weights, data and large results. It is a folder, which may be on EFS, or an S3 prefix.

A key appears whole or not at all. Reading a missing key raises `FileNotFoundError`, and any other failure raises some
other `OSError`. `is_transient` tells which of those are worth a retry.
"""

import errno
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import IO, Any, Protocol, TypeVar

READS_AT_ONCE = 32
"""A worker makes this many requests to the store in parallel, when it reduces or when it trains a stack."""

_Result = TypeVar("_Result")


class Store(Protocol):
    def read(self, key: str) -> bytes: ...
    def write(self, key: str, data: bytes) -> None: ...
    def exists(self, key: str) -> bool: ...
    def delete(self, key: str) -> None: ...
    def delete_all(self, keys: Sequence[str]) -> None: ...
    def clear(self, prefix: str) -> None: ...

    def read_range(self, key: str, start: int, stop: int) -> bytes:
        """Return fewer bytes if the content ends before `stop`."""

    def upload(self, key: str, save: Callable[[IO[bytes]], None]) -> None:
        """Store content that is too large for memory. `save` writes it to the file that it is given."""

    def download(self, key: str, path: Path) -> None: ...

    def path_of(self, key: str) -> Path | None:
        """Return the key's path, or None if the store is not a folder."""

    def sizes(self, prefix: str) -> list[tuple[str, int]]:
        """List each key below a prefix that ends in a slash, with its size in bytes."""


class AccessDeniedError(PermissionError):
    """AWS refuses these credentials."""


class DiskFullError(OSError):
    """A worker has run out of disk space."""


class UnwritableError(OSError):
    """A worker's disk is read-only, or refuses a file of this size."""


class ExpiredKeysError(ConnectionError):
    """AWS wants newer credentials."""


def is_transient(error: OSError) -> bool:
    return isinstance(error, ConnectionError | TimeoutError) or error.errno in (errno.EIO, errno.ESTALE)


def in_parallel(request: Callable[..., _Result], *arguments: Sequence[Any]) -> list[_Result]:
    """Work like `map`, with several requests to a store under way at once."""
    if len(arguments[0]) < 2:
        return list(map(request, *arguments))
    pool = ThreadPoolExecutor(READS_AT_ONCE, "sgc-store")
    try:
        return list(pool.map(request, *arguments))
    finally:
        pool.shutdown(wait=False, cancel_futures=True)  # A call's deadline must not wait for a request that hangs.
