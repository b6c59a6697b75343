"""`FolderStore` keeps each key as a file in a folder, which may be on EFS."""

import os
import shutil
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import IO

from sgc_worker.storage.atomic import replacing


def below(root: Path, key: str) -> Path:
    if key.startswith("/") or ".." in key.split("/"):
        raise PermissionError(f"the key {key!r} points outside the store")
    return root / key


class FolderStore:
    def __init__(self, root: Path) -> None:
        self.root = root

    def read(self, key: str) -> bytes:
        return self.path_of(key).read_bytes()

    def read_range(self, key: str, start: int, stop: int) -> bytes:
        with self.path_of(key).open("rb") as file:
            file.seek(start)
            return file.read(stop - start)

    def write(self, key: str, data: bytes) -> None:
        with replacing(self.path_of(key)) as partial:
            partial.write_bytes(data)

    def upload(self, key: str, save: Callable[[IO[bytes]], None]) -> None:
        with replacing(self.path_of(key)) as partial, partial.open("wb") as file:
            save(file)

    def exists(self, key: str) -> bool:
        return self.path_of(key).exists()

    def delete(self, key: str) -> None:
        self.path_of(key).unlink(missing_ok=True)

    def delete_all(self, keys: Sequence[str]) -> None:
        for key in keys:
            self.delete(key)

    def clear(self, prefix: str) -> None:
        shutil.rmtree(self.path_of(prefix), ignore_errors=True)

    def download(self, key: str, path: Path) -> None:
        shutil.copyfile(self.path_of(key), path)

    def path_of(self, key: str) -> Path:
        return below(self.root, key)

    def sizes(self, prefix: str) -> list[tuple[str, int]]:
        found = []
        for folder, _, names in os.walk(self.path_of(prefix)):
            for path in (Path(folder, name) for name in names):
                with suppress(FileNotFoundError):
                    found.append((path.relative_to(self.root).as_posix(), path.stat().st_size))
        return found
