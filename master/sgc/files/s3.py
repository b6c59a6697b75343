"""This module lists `s3://` URLs with the user's own credentials, and keeps copies of their objects on this machine."""

import hashlib
import itertools
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from sgc.activity import activity
from sgc.errors import InputError
from sgc.machine import cache_folder
from sgc.messages import in_bytes
from sgc_worker.environment.manifest import File, SupplyError
from sgc_worker.storage.atomic import replacing
from sgc_worker.storage.base import in_parallel

if TYPE_CHECKING:
    from sgc_worker.environment.users_bucket import UsersBucket

MOST_FILES = 100_000
_MOST_COPIED_BYTES = 10 * 2**30
_LONGEST_NAME_BYTES = 255


class Listing(NamedTuple):
    files: list[File]
    """If the URL names one object, its path is empty."""
    bucket: "UsersBucket"


def is_url(name: object) -> bool:
    return isinstance(name, str) and name.startswith("s3://")


def listing(url: str) -> Listing:
    from sgc_worker.environment.users_bucket import UsersBucket, bucket_name  # Importing boto3 takes time.

    with _reading(url):
        bucket = UsersBucket(bucket_name(url), "these credentials need s3:ListBucket and s3:GetObject for {}")
        files = list(itertools.islice(bucket.objects(url), MOST_FILES + 1))
    if not files:
        raise InputError(f"{url} is neither an object nor a folder with objects", remedy="check the URL")
    if len(files) > MOST_FILES:
        raise InputError(f"{url} has more than {MOST_FILES:,} objects, which is the limit", remedy="name a part of it")
    folders = {str(parent) for file in files for parent in Path(file.path).parents}
    for file in (file for file in files if file.source != url):
        parts = file.path.split("/")
        is_too_long = any(len(part.encode()) > _LONGEST_NAME_BYTES for part in parts)
        if {"", ".", ".."}.intersection(parts) or file.path in folders or is_too_long:
            raise InputError(f"the key of {file.source} cannot be the path of a file", remedy="rename or delete it")
    return Listing(files, bucket)


def local_copy(url: str) -> Path:
    """Return a file or a folder with the URL's content as it is now. Only new and changed objects are downloaded."""
    files, bucket = listing(url)
    size = sum(file.size for file in files)
    if size > _MOST_COPIED_BYTES:
        limit = in_bytes(_MOST_COPIED_BYTES)
        raise InputError(f"{url} has {in_bytes(size)}, and this machine copies at most {limit}", remedy="use less data")

    # Each version of an object is kept once, and each version of the whole is a folder of hard links to those.
    root = cache_folder() / "s3" / _digest(url)
    objects = {file: root / "objects" / _digest(file) for file in files}
    name = url.rstrip("/").rpartition("/")[2]
    whole = root / _digest(files) / (name if name.strip(".") else "data")

    def copy(file: File) -> None:
        if not objects[file].exists():
            with replacing(objects[file]) as partial:
                bucket.fetch(file, partial)
        if not (whole / file.path).exists():
            (whole / file.path).parent.mkdir(parents=True, exist_ok=True)
            (whole / file.path).hardlink_to(objects[file])

    with _reading(url), activity(f"Downloading {url}"):
        in_parallel(copy, files)
        for earlier in set(root.iterdir()) - {whole.parent, root / "objects"}:
            shutil.rmtree(earlier, ignore_errors=True)
        for earlier in set(root.glob("objects/[!.]*")) - set(objects.values()):
            earlier.unlink(missing_ok=True)
    return whole


@contextmanager
def _reading(url: str) -> Iterator[None]:
    from botocore.exceptions import BotoCoreError

    try:
        yield
    except SupplyError as error:
        raise InputError(str(error)) from None
    except (OSError, BotoCoreError) as error:
        problem = f"cannot read {url} ({' '.join(str(error).split())[:300]})"
        raise InputError(problem, remedy="check the network, the credentials and this machine's disk") from None


def _digest(content: object) -> str:
    return hashlib.sha256(repr(content).encode()).hexdigest()[:24]
