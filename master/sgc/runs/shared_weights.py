"""Models that have the same frozen weights need them only once in a run's folder.

The best of them has a whole file. Each other file lacks those tensors, and its metadata has their digest and names.
"""

import json
import struct
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from sgc.errors import InputError
from sgc.results import TrainedModel, Training
from sgc_worker.storage.atomic import replacing

if TYPE_CHECKING:
    from torch import Tensor

DIGEST = "sgc_frozen_digest"
LACKING = "sgc_frozen_lacking"
_LENGTH = struct.Struct("<Q")
_MOST_HEADER_BYTES = 100_000_000


def metadata_of(path: Path) -> dict[str, str]:
    """This needs no torch. A file that cannot be read has none, and whoever loads it says so."""
    with suppress(OSError, ValueError, AttributeError, struct.error), path.open("rb") as file:
        (length,) = _LENGTH.unpack(file.read(_LENGTH.size))
        return dict(json.loads(file.read(min(length, _MOST_HEADER_BYTES))).get("__metadata__", {}))
    return {}


def lacking_in(path: Path) -> dict[str, "Tensor"]:
    """Return the frozen tensors that this file leaves to another one."""
    import safetensors

    own = metadata_of(path)
    if LACKING not in own:
        return {}
    for other in sorted(path.parent.glob("model-*.safetensors")):
        theirs = metadata_of(other)
        if theirs.get(DIGEST) == own[DIGEST] and LACKING not in theirs:
            with suppress(safetensors.SafetensorError), safetensors.safe_open(other, "pt") as file:
                return {name: file.get_tensor(name) for name in json.loads(own[LACKING])}
    raise InputError(
        f"{path} needs the frozen weights in the best model's file, which is missing or damaged",
        remedy="restore that, or write it again with `sgc resume`",
    )


def make_whole(path: Path, frozen: dict[str, "Tensor"]) -> None:
    import safetensors.torch

    metadata = {name: value for name, value in metadata_of(path).items() if name != LACKING}
    with replacing(path) as partial:
        partial.write_bytes(safetensors.torch.save(safetensors.torch.load_file(path) | frozen, metadata))


class _SharingModel(TrainedModel):
    """A program that asks for `weights` expects a whole state dict there, so the file then becomes one."""

    def __getattribute__(self, name: str) -> Any:
        value = super().__getattribute__(name)
        if name == "weights" and LACKING in metadata_of(Path(value)):
            make_whole(Path(value), lacking_in(Path(value)))
        return value


def for_a_program(result: Training) -> Training:
    shares = [bool(model.weights) and LACKING in metadata_of(Path(model.weights)) for model in result.models]
    if not any(shares):
        return result
    pairs = zip(result.models, shares, strict=True)
    return replace(result, models=[_SharingModel(**vars(model)) if it_does else model for model, it_does in pairs])
