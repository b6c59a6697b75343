"""This module makes the user's files from a run's log of results: `outputs/`, `results.jsonl` and `tensorboard/`.

It runs only on the user's machine. A detached master keeps the items' files in the log, until the run is pulled.
"""

import base64
import json
import math
from collections.abc import Iterable
from dataclasses import asdict
from pathlib import PurePosixPath
from typing import Any

import numpy as np

from sgc.config.function_config import FunctionConfig
from sgc.config.run_config import Config
from sgc.errors import RunError
from sgc.results import Failure
from sgc.runs.folder import RunFolder
from sgc.runs.results_log import read_log
from sgc.runs.scores import finite
from sgc_worker.functions.report import Entry
from sgc_worker.storage.atomic import replacing
from sgc_worker.wire import plain

_MOST_ITEMS_WITH_CURVES = 4096


class Outputs:
    def __init__(self, folder: RunFolder, config: Config) -> None:
        assert config.function is not None
        self._folder = folder
        self._noun = config.function.noun
        self._has_tensorboard = config.run.tensorboard

    def write(self, entries: Iterable[Entry], *, keeps_files: bool = False) -> None:
        """With `keeps_files`, a file that exists stays as it is."""
        for entry in entries:
            for name, content in entry.files.items():
                parts = PurePosixPath(name).parts
                if not parts or ".." in parts or PurePosixPath(name).is_absolute():
                    raise RunError(f"{self._noun} {entry.number} has a file outside its folder, {name!r}")
                path = self._folder.outputs.joinpath(f"{self._noun}-{entry.number}", *parts)
                if not (keeps_files and path.exists()):
                    with replacing(path) as partial:
                        partial.write_bytes(content)
            if self._has_tensorboard and entry.item < _MOST_ITEMS_WITH_CURVES:
                self._write_curves(entry)

    def _write_curves(self, entry: Entry) -> None:
        from sgc.engine.monitoring.tensorboard import add_to_item

        trial = plain.loads(entry.value)["trial"] if entry.trial is not None and entry.value else None
        params = trial["params"] if trial and entry.state != "running" else None
        scores = [(step, finite(scores)) for step, scores in entry.scores]
        if trial and trial["values"] and not scores:
            scores = [(0, finite({f"value_{place}": value for place, value in enumerate(trial["values"])}))]
        add_to_item(self._folder, f"{self._noun}-{entry.number}", scores, params)


def write_outputs(folder: RunFolder, config: Config) -> None:
    """Write the items' files that the folder lacks, and TensorBoard's files anew."""
    if config.run.tensorboard:
        from sgc.engine.monitoring.tensorboard import delete_files

        delete_files(folder)
    entries = (record for record in read_log(folder.results_log) if isinstance(record, Entry))
    Outputs(folder, config).write(entries, keeps_files=True)


def read_values(folder: RunFolder, config: FunctionConfig) -> list[Any]:
    """Return each item's result or failure. A trial has its value, a tuple of its values, or None if it was pruned."""
    missing = object()
    values: list[Any] = [missing] * config.items
    has_stopped = False
    for record in read_log(folder.results_log):
        if not isinstance(record, Entry):
            has_stopped |= bool(record.fields.get("stop"))
        elif record.failure:
            kind, message, _, traceback, remedy = record.failure
            values[record.item] = Failure(
                item=record.number, kind=kind, message=message, remedy=remedy, traceback=traceback
            )
        elif record.state == "done" and record.trial is None:
            values[record.item] = plain.loads(record.value)
        elif record.state == "done":
            outcome = plain.loads(record.value)
            has_stopped |= outcome["stop"]
            if outcome["trial"]:
                found = outcome["trial"]["values"] if outcome["trial"]["state"] == "COMPLETE" else [None]
                values[record.item] = tuple(found) if found[1:] else found[0]
    if has_stopped:
        return [value for value in values if value is not missing]
    for item in (item for item, value in enumerate(values) if value is missing):
        values[item] = Failure(item=item, kind="Unfinished", message=f"the {config.noun} has not ended")
    return values


def write_table(folder: RunFolder, config: FunctionConfig) -> None:
    """`sgc map` has one line for each item, with its `result` or its `error`."""
    if not (config.is_from_shell and config.command == "map"):
        return
    with replacing(folder.results_table) as partial, partial.open("w") as file:
        for item, value in enumerate(read_values(folder, config)):
            if isinstance(value, Failure):
                fields = {"error": {name: text for name, text in asdict(value).items() if name != "item"}}
            else:
                fields = {"result": _as_json(value)}
            print(json.dumps({"item": item, **fields}), file=file)


def _as_json(value: Any) -> Any:
    if value is None or type(value) in (bool, int, str):
        return value
    if type(value) is float:
        return value if math.isfinite(value) else None
    if isinstance(value, list | tuple):
        return list(map(_as_json, value))
    if isinstance(value, dict):
        keys = map(_as_json, value)
        texts = (key if isinstance(key, str) else json.dumps(key) for key in keys)
        return dict(zip(texts, map(_as_json, value.values()), strict=True))
    if isinstance(value, bytes | bytearray):
        return base64.b64encode(value).decode()
    if hasattr(value, "tolist") and not isinstance(value, np.longdouble | np.clongdouble):
        return _as_json(value.tolist())
    return str(value)
