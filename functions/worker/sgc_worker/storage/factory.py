"""`open_store` picks the kind of store from its location."""

from pathlib import Path
from typing import TYPE_CHECKING

from sgc_worker.storage.base import Store
from sgc_worker.storage.folder_store import FolderStore

if TYPE_CHECKING:
    import boto3


def open_store(location: str, session: "boto3.Session | None" = None, attempts: int = 5) -> Store:
    if not location.startswith("s3://"):
        return FolderStore(Path(location))
    from sgc_worker.storage.s3 import S3Store  # Importing boto3 takes time, and a local worker never needs it.

    return S3Store(location, session, attempts)
