"""Checkpoints are safetensors files named `NUMBER-CHECKSUM`. The last two are kept.

A file gets its name only once it is whole and on disk. The checksum detects later damage.
"""

import errno
import hashlib
import json
import os
from pathlib import Path
from typing import Any, NamedTuple

import safetensors
import safetensors.torch
import xxhash
from pydantic import BaseModel, ConfigDict
from torch import Tensor

from sgc.errors import InputError
from sgc.estimates.cost.usage import Usage
from sgc.runs.folder import CHECKPOINT_NAME
from sgc.scheduling.events import Clock
from sgc_worker.train.progress import Progress

FORMAT = 2
_SUFFIX = ".safetensors"


class RunState(BaseModel):
    """This is the progress of a run, apart from its tensors."""

    model_config = ConfigDict(ser_json_inf_nan="constants")

    models: list[Progress] = []
    """This is empty under `solo`, whose models have checkpoint files of their own."""
    usage: Usage
    next_round: int = 0
    record_bytes: int | None = 0
    clock: Clock | None = None
    stored: dict[int, str] = {}
    """For each model, this is the key of a stored checkpoint that is newer than the one in the run's folder."""
    own_files: list[int] = []
    """These models had a checkpoint file of their own in the run's folder."""
    decode_seconds: float = 0.0
    max_gradient_error: float | None = None

    def note_error(self, error: float) -> None:
        self.max_gradient_error = max(error, self.max_gradient_error or 0.0)


RunCheckpoint = tuple[RunState, list[dict[str, Tensor]]]


def _checksum(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, xxhash.xxh3_64).hexdigest()


class Format1Defaults(NamedTuple):
    """A checkpoint of format 1 does not say which clock or which store its run used."""

    clock: Clock
    used_efs: bool
    """In format 1, a master in the VPC used EFS for everything."""


class CheckpointFiles:
    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._last_good: Path | None = None

    def _files(self) -> list[Path]:
        return sorted(path for path in self._folder.glob(f"*{_SUFFIX}") if CHECKPOINT_NAME.fullmatch(path.name))

    def exist(self) -> bool:
        return bool(self._files())

    def save(self, state: RunState, models: list[dict[str, Tensor]]) -> None:
        tensors = {f"{index}/{name}": tensor for index, model in enumerate(models) for name, tensor in model.items()}
        self._folder.mkdir(exist_ok=True)
        old = self._files()
        partial = self._folder / ".sgc.partial"
        try:
            write_tensors(partial, tensors, {"format": str(FORMAT), "position": state.model_dump_json()})
            number = int(old[-1].name[:8]) + 1 if old else 1
            path = partial.rename(self._folder / f"{number:08d}-{_checksum(partial)}{_SUFFIX}")
        finally:
            partial.unlink(missing_ok=True)
        sync(self._folder)
        for file in old:
            if file != self._last_good:
                file.unlink()
        self._last_good = path

    def load(self, format_1: Format1Defaults) -> tuple[RunCheckpoint | None, list[str]]:
        """Return the newest intact checkpoint, and a note for each newer one that is damaged."""
        notes: list[str] = []
        for path in reversed(self._files()):
            if path.stem[9:] == _checksum(path):
                self._last_good = path
                return _read(path, format_1), notes
            notes.append(f"The checkpoint {path.name} is damaged, so the one before it was used.")
        if notes:
            raise InputError(
                f"every checkpoint in {self._folder} is damaged", remedy="move them away to start from step 0"
            )
        return None, notes


def _read(path: Path, format_1: Format1Defaults) -> RunCheckpoint:
    with safetensors.safe_open(path, "pt") as file:
        metadata = file.metadata()
        if int(metadata["format"]) > FORMAT:
            raise InputError(
                f"{path} has format {metadata['format']}, and this release reads {FORMAT}", remedy="upgrade sgc"
            )
        fields = json.loads(metadata["position"])
        if metadata["format"] == "1":
            state = _from_format_1(fields, format_1)
        else:
            state = RunState.model_validate(fields)
        models: list[dict[str, Tensor]] = [{} for _ in state.models]
        for key in file.keys():  # noqa: SIM118
            index, _, name = key.partition("/")
            models[int(index)][name] = file.get_tensor(key).clone()
    return state, models


def _from_format_1(fields: dict[str, Any], defaults: Format1Defaults) -> RunState:
    for model in fields["models"]:
        model["stopped"] = "diverged" if model.pop("diverged") else None
    state = RunState.model_validate(fields | {"clock": defaults.clock})
    if defaults.used_efs:
        usage = state.usage
        usage.efs_read_bytes = usage.store_read_bytes
        usage.efs_write_bytes = usage.store_write_bytes
        usage.store_reads = 0
        usage.store_writes = 0
    return state


def write_tensors(path: Path, tensors: dict[str, Tensor], metadata: dict[str, str] | None = None) -> None:
    try:
        safetensors.torch.save_file(tensors, path, metadata)
    except safetensors.SafetensorError as error:
        if f"os error {errno.ENOSPC}" in str(error):  # safetensors gives the number only in its text.
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC)) from error
        raise OSError(str(error)) from error
    sync(path)


def sync(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
