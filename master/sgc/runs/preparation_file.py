"""`preparation.json` lists a run's preprocessors, and says which one each model has.

This module leaves the preprocessors as JSON, so that the driver can add a model without Arrow.
"""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import xxhash
from pydantic import BaseModel, ConfigDict, NonNegativeInt, ValidationError

from sgc.files.stored import damaged, json_file, read_stored

FORMAT = 2


class PreparationFile(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid")

    preparations: list[dict[str, Any]]
    models: list[NonNegativeInt]
    """This is each model's position in the list above."""

    def position_of(self, model: int) -> int:
        return self.models[model]

    def with_models(self, positions: Sequence[int]) -> "PreparationFile":
        return self.model_copy(update={"models": list(positions)})

    def content(self) -> bytes:
        fields = dict(self)
        return json_file(fields | {"checksum": _checksum(fields)}, FORMAT)


def read_preparation_file(path: Path, models: int) -> PreparationFile:
    """A run that adds models writes this file before its config. So after a crash, the file may list too many."""
    try:
        fields = read_stored(path, dict[str, Any], FORMAT, "checksum")
        if fields.pop("checksum") != _checksum(fields):
            raise damaged(path)
        stored = PreparationFile.model_validate(fields)
    except (ValidationError, FileNotFoundError):
        raise damaged(path) from None
    if len(stored.models) < models or max(stored.models, default=0) >= len(stored.preparations):
        raise damaged(path)
    return stored.with_models(stored.models[:models])


def _checksum(fields: dict[str, Any]) -> str:
    """Return a checksum. Without it, one changed digit would change every prediction unnoticed."""
    return xxhash.xxh3_64_hexdigest(json.dumps(fields, sort_keys=True).encode())
