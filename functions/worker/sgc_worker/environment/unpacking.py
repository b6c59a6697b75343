"""This module fills the two folders of an environment from the store and from the user's buckets."""

import hashlib
import os
import re
import tempfile
import zipfile
from collections.abc import Sequence
from pathlib import Path

from sgc_worker.environment.manifest import File, SupplyError
from sgc_worker.environment.on_demand import leave_placeholder
from sgc_worker.environment.users_bucket import bucket_name, workers_bucket
from sgc_worker.storage.base import Store, in_parallel
from sgc_worker.storage.folder_store import below

READ_ONLY = 0o555
_IN_DATA = re.compile(r"^[^/]+\.data/(?:purelib|platlib)/")


def unpack_wheels(store: Store, keys: Sequence[str], folder: Path) -> None:
    in_parallel(lambda key: _unzip(store, key, folder), keys)


def place_files(store: Store, files: Sequence[File], folder: Path, *, on_demand: bool) -> None:
    buckets = {name: workers_bucket(name) for name in {bucket_name(each.source) for each in files if each.etag}}

    def place(file: File) -> None:
        if file.kind == "bundle":
            _unzip(store, file.source, folder)
            return
        path = below(folder, file.path)
        path.parent.mkdir(parents=True, exist_ok=True)
        if file.kind == "link":
            path.symlink_to(file.source)
        elif file.kind == "s3" and on_demand:
            leave_placeholder(path, file.size)
        else:
            if file.kind == "s3":
                buckets[bucket_name(file.source)].fetch(file, path)
            else:
                _download(store, file.source, path)
            path.chmod(READ_ONLY)

    in_parallel(place, files)


def require_intact(key: str, digest: str) -> None:
    """A detached master unpacks an environment too, and it must run only what the user's machine has uploaded."""
    if digest not in key:
        raise SupplyError(f"{key} is damaged, or its file changed while it was uploaded; run `sgc clean`")


def _download(store: Store, key: str, path: Path) -> None:
    store.download(key, path)
    with path.open("rb") as file:
        require_intact(key, hashlib.file_digest(file, "sha256").hexdigest())


def _unzip(store: Store, key: str, folder: Path) -> None:
    with tempfile.NamedTemporaryFile(dir=folder.parent) as copy:
        _download(store, key, Path(copy.name))
        with zipfile.ZipFile(copy.name) as archive:
            for member in archive.infolist():
                if not member.is_dir():
                    member.filename = _IN_DATA.sub("", member.filename)
                    below(folder, member.filename).parent.mkdir(parents=True, exist_ok=True)
                    os.chmod(archive.extract(member, folder), READ_ONLY)
