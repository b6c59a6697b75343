"""NumPy and safetensors files. They hold `x` and `y`, and optionally `x_test` and `y_test`."""

import zipfile
import zlib
from collections.abc import Mapping
from pathlib import Path

import numpy as np
import safetensors
import safetensors.numpy

from sgc.data.dataset import Array, Dataset, Samples, number_labels
from sgc.errors import InputError

SUFFIXES = (".npz", ".npy", ".safetensors")


def is_npy_folder(folder: Path) -> bool:
    return any(path.name.lower() in ("x.npy", "x_train.npy") for path in folder.iterdir())


def read_arrays(path: Path, target: str | None) -> Dataset:
    """A `.npy` file holds the inputs. Its targets are in the file `target`, else in `y.npy` beside it."""
    if path.is_dir():
        names = ("x", "y", "x_train", "y_train", "x_test", "y_test")
        arrays = {file.stem: file for file in path.glob("*.npy") if file.stem.lower() in names}
        return _assemble(path, {name: _load(file)["x"] for name, file in arrays.items()})
    if path.suffix.lower() != ".npy":
        return _assemble(path, _load(path))
    labels = Path(target) if target and Path(target).exists() else path.parent / (target or "y.npy")
    if not labels.is_file():
        raise InputError(f"{path} holds only inputs, and {labels} does not exist; name the targets with --target FILE")
    return _assemble(path, {"x": _load(path)["x"], "y": _load(labels).get("x", np.empty(0))})


def _load(path: Path) -> dict[str, Array]:
    try:
        if path.suffix.lower() == ".safetensors":
            return safetensors.numpy.load_file(path)
        loaded = np.load(path, mmap_mode="r", allow_pickle=False)
        if isinstance(loaded, np.ndarray):
            return {"x": loaded}
        with loaded:
            return dict(loaded)
    except (ValueError, TypeError, EOFError, zipfile.BadZipFile, zlib.error, safetensors.SafetensorError) as error:
        if "object" in str(error).lower():
            raise InputError(f"{path} holds Python objects, which are never loaded; save numbers or strings") from None
        reason = "it is no NumPy file" if "pickle" in str(error) else error
        raise InputError(
            f"{path} is cut off, damaged or of a type that NumPy lacks ({reason}); save it again"
        ) from None


def _assemble(path: Path, found: Mapping[str, Array]) -> Dataset:
    arrays = {name.lower().removesuffix("_train"): np.atleast_1d(array) for name, array in found.items()}
    parts = [("x", "y"), ("x_test", "y_test")] if arrays.keys() & {"x_test", "y_test"} else [("x", "y")]
    if missing := [name for part in parts for name in part if name not in arrays]:
        raise InputError(f"{path} has no array {missing[0]!r}, only {sorted(found)[:10]}; name them x and y")
    classes, targets = None, [arrays[name] for _, name in parts]
    if all(each.dtype.kind in "US" and each.ndim == 1 for each in targets):
        classes, targets = number_labels(*targets)
    train, *test = (Samples(arrays[name], each) for (name, _), each in zip(parts, targets, strict=True))
    return Dataset(train, test[0] if test else None, classes)
