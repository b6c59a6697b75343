"""This module checks where an export should go, before anything slow is loaded."""

import os
from pathlib import Path

from sgc.errors import InputError, require_local, require_packages
from sgc.messages import Setting

_PACKAGES = {".pt2": (), ".onnx": ("onnx", "onnxscript", "onnxruntime")}


def checked_path(given: str | os.PathLike[str]) -> Path:
    require_local(Setting("out"), given)
    out = Path(given).expanduser()
    suffix = out.suffix.lower()
    if suffix not in _PACKAGES or out.is_dir() or description_of(out).is_dir():
        raise InputError(Setting("out") + f" {out} must name a .pt2 or an .onnx file")
    if any(folder.is_file() for folder in out.parents):
        raise InputError(Setting("out") + f" {out} is below a file", remedy="choose another name")
    require_packages("exporting to ONNX", *_PACKAGES[suffix])
    return out


def description_of(out: Path) -> Path:
    return out.with_name(f"{out.name}.json")
