"""Where weights, data and large results live: a folder (which may be on EFS), or an S3 prefix.

A key appears whole or not at all. Reading a missing key raises `FileNotFoundError`, and any other
failure raises some other `OSError`.
"""

import os
import shutil
import tempfile
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, TYPE_CHECKING, Protocol

if TYPE_CHECKING:
    import boto3
    from mypy_boto3_s3 import S3Client


class Store(Protocol):
    def read(self, key: str) -> bytes: ...
    def write(self, key: str, data: bytes) -> None: ...
    def exists(self, key: str) -> bool: ...
    def delete(self, key: str) -> None: ...
    def clear(self, prefix: str) -> None: ...

    def upload(self, key: str, save: Callable[[IO[bytes]], None]) -> None:
        """For content too large for memory: `save` writes it to the file that it is given."""

    def local_path(self, key: str, staging: Path) -> Path:
        """A file with the key's content, copied below `staging` if the store is not a folder."""


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A temporary name beside `path`, which becomes `path` if the block succeeds."""
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        yield partial
        os.replace(partial, path)
    finally:
        partial.unlink(missing_ok=True)


def _below(root: Path, key: str) -> Path:
    if key.startswith("/") or ".." in key.split("/"):
        raise PermissionError(f"the key {key!r} points outside the store")
    return root / key


class FolderStore:
    def __init__(self, root: Path) -> None:
        self.root = root

    def read(self, key: str) -> bytes:
        return _below(self.root, key).read_bytes()

    def write(self, key: str, data: bytes) -> None:
        with replacing(_below(self.root, key)) as partial:
            partial.write_bytes(data)

    def upload(self, key: str, save: Callable[[IO[bytes]], None]) -> None:
        with replacing(_below(self.root, key)) as partial, partial.open("wb") as file:
            save(file)

    def exists(self, key: str) -> bool:
        return _below(self.root, key).exists()

    def delete(self, key: str) -> None:
        _below(self.root, key).unlink(missing_ok=True)

    def clear(self, prefix: str) -> None:
        shutil.rmtree(_below(self.root, prefix), ignore_errors=True)

    def local_path(self, key: str, staging: Path) -> Path:
        return _below(self.root, key)


class S3Store:
    def __init__(self, url: str, client: "S3Client") -> None:
        self._bucket, _, prefix = url.removeprefix("s3://").strip("/").partition("/")
        self._prefix = f"{prefix}/" if prefix else ""
        self._client = client

    @contextmanager
    def _at(self, key: str) -> Iterator[str]:
        """The key's name in the bucket, with boto's errors turned into the store's."""
        from boto3.exceptions import Boto3Error
        from botocore.exceptions import BotoCoreError, ClientError

        name = self._prefix + key
        try:
            yield name
        except (Boto3Error, BotoCoreError, ClientError) as error:
            url = f"s3://{self._bucket}/{name}"
            if isinstance(error, ClientError) and error.response["Error"].get("Code") in ("NoSuchKey", "404"):
                raise FileNotFoundError(f"{url} does not exist") from error
            raise OSError(f"{url}: {error}") from error

    def read(self, key: str) -> bytes:
        with self._at(key) as name:
            return self._client.get_object(Bucket=self._bucket, Key=name)["Body"].read()

    def write(self, key: str, data: bytes) -> None:
        with self._at(key) as name:
            self._client.put_object(Bucket=self._bucket, Key=name, Body=data)

    def upload(self, key: str, save: Callable[[IO[bytes]], None]) -> None:
        with self._at(key) as name, tempfile.NamedTemporaryFile() as file:
            save(file)
            file.flush()
            self._client.upload_file(file.name, self._bucket, name)

    def exists(self, key: str) -> bool:
        try:
            with self._at(key) as name:
                self._client.head_object(Bucket=self._bucket, Key=name)
        except FileNotFoundError:
            return False
        return True

    def delete(self, key: str) -> None:
        with self._at(key) as name:
            self._client.delete_object(Bucket=self._bucket, Key=name)

    def clear(self, prefix: str) -> None:
        with self._at(prefix) as name:
            for page in self._client.get_paginator("list_objects_v2").paginate(Bucket=self._bucket, Prefix=name):
                if found := page.get("Contents"):
                    self._client.delete_objects(
                        Bucket=self._bucket, Delete={"Objects": [{"Key": item["Key"]} for item in found]}
                    )

    def local_path(self, key: str, staging: Path) -> Path:
        path = _below(staging, key)
        if not path.exists():
            with self._at(key) as name, replacing(path) as partial:
                self._client.download_file(self._bucket, name, str(partial))
        return path


def open_store(location: str, session: "boto3.Session | None" = None) -> Store:
    if not location.startswith("s3://"):
        return FolderStore(Path(location))
    import boto3
    from botocore.config import Config

    config = Config(
        connect_timeout=5,
        read_timeout=30,
        max_pool_connections=32,
        retries={"mode": "standard", "total_max_attempts": 5},
    )
    return S3Store(location, (session or boto3.Session()).client("s3", config=config))
