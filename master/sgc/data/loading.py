"""From `--data` to a checked data set."""

from pathlib import Path

import numpy as np

from sgc.data import arrays, cifar, idx, images, tabular
from sgc.data.dataset import Dataset, blocks
from sgc.data.mnist import mnist_folder
from sgc.errors import InputError

BUILT_IN = ("digits", "mnist")


def load_dataset(
    name: str, target: str | None = None, image_size: int | None = None, drop: str | None = None
) -> Dataset:
    try:
        if name.lower() in BUILT_IN:
            folder = mnist_folder() if name.lower() == "mnist" else Path(__file__).parent / "digits"
            dataset = idx.read_idx_folder(folder)
        else:
            dataset = _read(Path(name).expanduser(), target, image_size, drop)
    except OSError as error:
        raise InputError(f"cannot read {error.filename or name}: {error.strerror or error}; check the path") from None
    _check(name, dataset)
    return dataset


def _read(path: Path, target: str | None, image_size: int | None, drop: str | None) -> Dataset:
    if not path.exists():
        raise InputError(f"--data {path} does not exist; give a file or a folder, or one of {', '.join(BUILT_IN)}")
    if path.is_dir():
        # An archive often unpacks into one more folder.
        inner = [child for child in images.visible(path) if child.is_dir()]
        for folder in [path, *inner] if len(inner) == 1 else [path]:
            if idx.is_idx(folder):
                return idx.read_idx_folder(folder)
            if cifar.is_cifar(folder):
                return cifar.read_cifar(folder)
            if arrays.is_npy_folder(folder):
                return arrays.read_arrays(folder, target)
        return images.read_images(path, image_size)
    if path.suffix.lower() in arrays.SUFFIXES:
        return arrays.read_arrays(path, target)
    if path.suffix.lower() in tabular.SUFFIXES:
        return tabular.read_tabular(path, target, drop)
    kinds = ", ".join(arrays.SUFFIXES + tabular.SUFFIXES)
    raise InputError(f"--data {path} is of a kind that sgc does not read; give a folder, or one of {kinds}")


def _check(name: str, dataset: Dataset) -> None:
    for part in dataset.parts:
        if not len(part) or len(part) != len(part.targets):
            raise InputError(f"{name} has {len(part):,} inputs and {len(part.targets):,} targets; give one for each")
        if (part.inputs.shape[1:], part.targets.shape[1:]) != (
            dataset.train.inputs.shape[1:],
            dataset.train.targets.shape[1:],
        ):
            raise InputError(f"{name}: the test samples have another shape than the training ones; make them alike")
        for kind, array in (("input", part.inputs), ("target", part.targets)):
            if array.dtype.kind not in "fiub" or not array.size:
                raise InputError(f"{name}: the {kind}s are {array.dtype} of shape {array.shape}; they must be numbers")
            for start, block in blocks(array) if array.dtype.kind == "f" else ():
                if not (finite := np.isfinite(block).reshape(len(block), -1).all(axis=1)).all():
                    sample = start + int(finite.argmin())
                    raise InputError(f"{name}: {kind} {sample} (from 0) holds NaN or infinity; fill or remove it")
