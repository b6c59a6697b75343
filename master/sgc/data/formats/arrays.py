"""This module reads NumPy and safetensors files.

They hold `x` and `y`, and perhaps a validation split such as `x_val` and `y_val`.
"""

import functools
import shutil
import tempfile
import zipfile
import zlib
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import safetensors

from sgc.data import multi_input
from sgc.data.cells.typed_labels import TypedLabel, encode_label
from sgc.data.dataset import Array, Dataset, Samples, number_labels
from sgc.errors import InputError
from sgc.files.names import VALIDATION_SPLITS, SplitName, split_name_of
from sgc.messages import Setting, listed

SUFFIXES = (".npz", ".npy", ".safetensors")
_ROLES = {"x": ("x", "images", "features", "data"), "y": ("y", "labels", "label", "targets", "target")}
_MOST_IN_MEMORY = 2**26

LazyArrays = dict[str, Callable[[], Array]]
"""This maps names to arrays. Each array is read only if it is asked for."""
Roles = dict[tuple[SplitName, str], str]


def is_npy_folder(folder: Path) -> bool:
    return bool(inputs_of(_folder(folder)))


def open_arrays(path: Path, target: str | None = None) -> LazyArrays:
    """A `.npy` file holds the inputs. Its targets are in the file `target`, else in `y.npy` beside it."""
    if path.is_dir():
        return _folder(path)
    if path.suffix.lower() == ".npy":
        labels = _labels_file(path, target)
        files = {"x": path} | ({"y": labels} if labels.is_file() else {})
        return {name: functools.partial(_npy, file) for name, file in files.items()}
    with _reading(path):
        if path.suffix.lower() == ".safetensors":
            return {name: functools.partial(_tensor, path, name) for name in safetensors.safe_open(path, "np").keys()}  # noqa: SIM118
        if not zipfile.is_zipfile(path):
            return {"x": functools.partial(_npy, path)}
        with zipfile.ZipFile(path) as archive:
            return {name.removesuffix(".npy"): functools.partial(_member, path, name) for name in archive.namelist()}


def roles_of(lazy_arrays: Mapping[str, object]) -> Roles:
    """Find the array that is the `x`, and the one that is the `y`, of each split."""
    found: Roles = {}
    named = sorted(((*split_name_of(name), name) for name in lazy_arrays), key=lambda each: each[0] is None)
    for role, words in _ROLES.items():
        for word in words:
            for part, _, name in (each for each in named if each[1] == word):
                found.setdefault((part or "train", role), name)
    return found


def inputs_of(lazy_arrays: Mapping[str, object]) -> dict[SplitName, dict[str, str]]:
    """Return each split's arrays, by input. A lone `x` has the name "", and outranks arrays such as `x_ids`."""
    lone = {part: {"": name} for (part, role), name in roles_of(lazy_arrays).items() if role == "x"}
    if "train" in lone:
        return lone
    return multi_input.names_in(lazy_arrays) or lone


def read_inputs(source: str, lazy_arrays: LazyArrays, names: Mapping[str, str]) -> Array:
    if "" in names:
        return lazy_arrays[names[""]]()
    return multi_input.pack_inputs(source, {key: lazy_arrays[names[key]]() for key in sorted(names)})


def read_arrays(path: Path, target: str | None) -> Dataset:
    lazy_arrays = open_arrays(path, target)
    if path.suffix.lower() == ".npy" and "y" not in lazy_arrays:
        labels = _labels_file(path, target)
        raise InputError(
            f"{path} holds only inputs, and {labels} does not exist",
            remedy="name the targets with " + Setting("target") + " FILE",
        )
    return from_arrays(path, lazy_arrays)


def from_arrays(source: Path | str, lazy_arrays: LazyArrays) -> Dataset:
    roles = roles_of(lazy_arrays)
    inputs = inputs_of(lazy_arrays)
    if "train" not in inputs:
        missing = "x"
    elif ("train", "y") not in roles:
        missing = "y"
    else:
        missing = None
    if missing:
        raise InputError(
            f"{source} has no array {missing!r}, only {sorted(lazy_arrays)[:10]}", remedy="name them x and y"
        )
    parts: list[SplitName] = [
        "train",
        *[part for part in VALIDATION_SPLITS if part in inputs and (part, "y") in roles][:1],
    ]
    used = {name for part in parts for name in (*inputs[part].values(), roles[part, "y"])}
    unused = [array for array in lazy_arrays if array not in used]
    name = Path(source).name
    notes = []
    if unused:
        notes = [f"Set aside from {name}, as neither training nor validation data: {listed(unused)}."]
    pairs = [(read_inputs(str(source), lazy_arrays, inputs[part]), lazy_arrays[roles[part, "y"]]()) for part in parts]
    return assemble(pairs, tuple(notes))


def assemble(parts: list[tuple[Array, Array]], notes: tuple[str, ...] = ()) -> Dataset:
    classes = None
    originals = None
    targets = [np.atleast_1d(y) for _, y in parts]
    if all(target.dtype.kind in "USO" and target.size == len(target) for target in targets):
        given = np.concatenate([target.reshape(-1) for target in targets])
        classes, targets = number_labels(*(as_words(target.reshape(-1)) for target in targets))
        originals = given[np.unique(np.concatenate(targets), return_index=True)[1]]

    def typed_labels(values: Array) -> list[TypedLabel]:
        return [encode_label(label) for label in (values if originals is None else originals[values])]

    train, *test = (Samples(np.atleast_1d(x), y) for (x, _), y in zip(parts, targets, strict=True))
    return Dataset(train, test[0] if test else None, classes, notes, typed_labels=typed_labels)


def as_words(labels: Array) -> Array:
    """Return labels that can be sorted. Objects of several types cannot, so they go by their text."""
    if labels.dtype.kind != "O":
        return labels
    return np.array([str(label) for label in labels], object)


def _labels_file(path: Path, target: str | None) -> Path:
    if target and Path(target).exists():
        return Path(target)
    return path.parent / (target or "y.npy")


def _folder(folder: Path) -> LazyArrays:
    files = sorted(path for path in folder.iterdir() if path.suffix.lower() == ".npy" and path.name[0] != ".")
    return {file.stem: functools.partial(_npy, file) for file in files}


def _npy(path: Path, shown: Path | None = None) -> Array:
    with _reading(shown or path):
        return np.lib.format.open_memmap(path, "r")


def _member(path: Path, name: str) -> Array:
    """Read one array of an `.npz` file. A large one is unpacked to disk and mapped."""
    with _reading(path), zipfile.ZipFile(path) as archive, archive.open(name) as member:
        if archive.getinfo(name).file_size <= _MOST_IN_MEMORY:
            return np.lib.format.read_array(member, allow_pickle=False)
        with tempfile.NamedTemporaryFile() as file:
            shutil.copyfileobj(member, file)
            file.flush()
            return _npy(Path(file.name), path)


def _tensor(path: Path, name: str) -> Array:
    with _reading(path), safetensors.safe_open(path, "np") as file:
        return np.asarray(file.get_tensor(name))


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    damage = (ValueError, TypeError, EOFError, OverflowError, MemoryError, zipfile.BadZipFile, zlib.error)
    try:
        yield
    except (*damage, safetensors.SafetensorError) as error:
        if "object" in str(error).lower():
            raise InputError(
                f"{path} holds Python objects, which are never loaded", remedy="save numbers or strings"
            ) from None
        reason = "it is no NumPy file" if "magic" in str(error) else error
        raise InputError(
            f"{path} is cut off, damaged or of a type that NumPy lacks ({reason})", remedy="save it again"
        ) from None
