"""A detached master's folder has `stored-checkpoints.json` in place of the files in `states/`.

It names each model's latest checkpoint by its key in the store, with the progress that the checkpoint holds.
"""

import json
from collections.abc import Mapping
from typing import NamedTuple

from sgc.runs.folder import RunFolder, damaged, read_json, write_file
from sgc_worker.train.progress import Progress

FORMAT = 1


class StoredCheckpoint(NamedTuple):
    key: str
    progress: Progress


def read_stored_checkpoints(folder: RunFolder) -> dict[int, StoredCheckpoint]:
    path = folder.stored_checkpoints
    if not path.exists():
        return {}
    try:
        entries = read_json(path, "models", version=FORMAT)["models"].items()
        return {int(model): StoredCheckpoint(key, Progress.from_json(fields)) for model, (key, fields) in entries}
    except (ValueError, KeyError, TypeError, AttributeError):
        raise damaged(path) from None


def write_stored_checkpoints(folder: RunFolder, stored: Mapping[int, StoredCheckpoint]) -> None:
    models = {model: (key, progress.to_json()) for model, (key, progress) in stored.items()}
    write_file(folder.stored_checkpoints, json.dumps({"format": FORMAT, "models": models}).encode())
