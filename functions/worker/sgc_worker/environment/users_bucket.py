"""`UsersBucket` lists and reads a bucket of the user's own. It never writes there."""

import functools
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from botocore.exceptions import ClientError, NoCredentialsError, ParamValidationError

from sgc_worker.environment.manifest import File, SupplyError
from sgc_worker.storage.s3 import S3Store

_ATTEMPTS = 5
_CHUNK_BYTES = 2**20


class UsersBucket(S3Store):
    def __init__(self, name: str, if_denied: str) -> None:
        super().__init__(f"s3://{name}", None, _ATTEMPTS)
        self._if_denied = if_denied

    def region(self) -> str | None:
        with suppress(OSError), self._at(""):
            return self._client.head_bucket(Bucket=self._bucket).get("BucketRegion")
        return None

    def objects(self, url: str) -> Iterator[File]:
        """Yield the object with this URL, or else those in the folder of that name, with their paths in it."""
        key = _key_of(url)
        folder = key.rstrip("/") + "/" if key else ""
        with self._reading(url):
            first = self._client.list_objects_v2(Bucket=self._bucket, Prefix=key, MaxKeys=1)
            for found in first.get("Contents", ()):
                if found["Key"] == key != folder:
                    yield File("", "s3", url, found["Size"], found["ETag"])
                    return
            for page in self._client.get_paginator("list_objects_v2").paginate(Bucket=self._bucket, Prefix=folder):
                for found in page.get("Contents", ()):
                    if not found["Key"].endswith("/"):  # S3's console makes such a key for each folder.
                        source = f"s3://{self._bucket}/{found['Key']}"
                        yield File(found["Key"].removeprefix(folder), "s3", source, found["Size"], found["ETag"])

    def fetch(self, file: File, path: Path) -> None:
        with self._reading(file.source), path.open("wb") as copy:
            found = self._client.get_object(Bucket=self._bucket, Key=_key_of(file.source), IfMatch=file.etag)
            shutil.copyfileobj(found["Body"], copy, _CHUNK_BYTES)

    def require_readable(self, file: File) -> None:
        with self._reading(file.source):
            self._client.head_object(Bucket=self._bucket, Key=_key_of(file.source), IfMatch=file.etag)

    @contextmanager
    def _reading(self, url: str) -> Iterator[None]:
        try:
            with self._at(_key_of(url)):
                yield
        except OSError as error:
            cause = error.__cause__
            code = cause.response.get("Error", {}).get("Code") if isinstance(cause, ClientError) else None
            if code == "NoSuchBucket" or isinstance(cause, ParamValidationError):
                raise SupplyError(f"there is no bucket {self._bucket!r}; check the name in {url}") from None
            if isinstance(cause, NoCredentialsError):
                raise SupplyError(f"reading {url} needs AWS credentials; log in, or set AWS_PROFILE") from None
            if code in ("AccessDenied", "AllAccessDisabled", "403"):
                raise SupplyError(f"reading {url} was denied; {self._if_denied.format(self._bucket)}") from None
            if code in ("PreconditionFailed", "412", "NoSuchKey", "404"):
                problem = f"{url} has changed or was deleted since it was listed"
                raise SupplyError(f"{problem}; start a new run once nothing writes there") from None
            if code == "InvalidObjectState":
                raise SupplyError(f"{url} is archived; restore it in S3 first") from None
            raise


def bucket_name(url: str) -> str:
    return url.removeprefix("s3://").partition("/")[0]


def _key_of(url: str) -> str:
    return url.removeprefix("s3://").partition("/")[2]


@functools.cache
def workers_bucket(name: str) -> UsersBucket:
    return UsersBucket(name, "run `sgc deploy --read-bucket {}`, and check the bucket's own policy and key")
