"""`load_dataset` turns `--data` into checked arrays. Tables go through `preprocessing` instead."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import numpy as np

from sgc.data.dataset import BUILT_IN, Array, Dataset, Samples, blocks, fields_of
from sgc.data.formats import arrays, cifar, image_folders, mnist
from sgc.data.formats.mnist import mnist_folder
from sgc.data.tables import table_reader
from sgc.data.tables.parts import parts_in
from sgc.errors import InputError, is_disk_full, require_local
from sgc.files import s3
from sgc.messages import Setting, Text

_DATA = Setting("data")


@contextmanager
def reading_path(name: object) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        if is_disk_full(error):
            remedy = "the disk is full, so free some disk space"
        else:
            remedy = "check the path"
        raise InputError(f"cannot read {error.filename or name}: {error.strerror or error}", remedy=remedy) from None


def locate(name: str, given_as: Text = _DATA) -> Path:
    if name.lower() in BUILT_IN:
        if name.lower() == "mnist":
            return mnist_folder()
        return Path(__file__).parent / "digits"
    if s3.is_url(name):
        return s3.local_copy(name)
    require_local(given_as, name)
    path = Path(name).expanduser()
    if not path.exists():
        raise InputError(
            given_as + f" {path} does not exist", remedy=f"give a file or a folder, or one of {', '.join(BUILT_IN)}"
        )
    return path


def is_table(path: Path) -> bool:
    if path.is_dir():
        return bool(parts_in(path, table_reader.PART_SUFFIXES)) and not inside(path, mnist.is_idx)
    return path.suffix.lower() in table_reader.SUFFIXES


def unknown_kind(path: Path) -> InputError:
    kinds = ", ".join(arrays.SUFFIXES + table_reader.SUFFIXES)
    return InputError(f"{path} is of a kind that sgc does not read", remedy=f"give a folder, or one of {kinds}")


class Readers(NamedTuple):
    """These functions read the formats whose meaning has changed between releases."""

    is_npy_folder: Callable[[Path], bool] = arrays.is_npy_folder
    read_arrays: Callable[[Path, str | None], Dataset] = arrays.read_arrays
    read_images: Callable[[Path, int | None], Dataset] = image_folders.read_images


def load_dataset(
    name: str, target: str | None = None, image_size: int | None = None, readers: Readers | None = None
) -> Dataset:
    readers = readers or Readers()
    with reading_path(name):
        path = locate(name)
        if path.is_dir():
            dataset = read_standard(path) or _read_folder(path, target, image_size, readers)
        elif path.suffix.lower() in arrays.SUFFIXES:
            dataset = readers.read_arrays(path, target)
        else:
            raise unknown_kind(path)
    check_dataset(name, dataset)
    return dataset


def _read_folder(path: Path, target: str | None, image_size: int | None, readers: Readers) -> Dataset:
    folder = inside(path, readers.is_npy_folder)
    if folder:
        return readers.read_arrays(folder, target)
    return readers.read_images(path, image_size)


def inside(path: Path, is_wanted: Callable[[Path], bool]) -> Path | None:
    """An archive often unpacks into one more folder."""
    inner = [child for child in image_folders.visible(path) if child.is_dir()]
    return next(filter(is_wanted, [path, *inner] if len(inner) == 1 else [path]), None)


def read_standard(path: Path) -> Dataset | None:
    """Read a folder in MNIST's or CIFAR's format."""
    folder = inside(path, mnist.is_idx)
    if folder:
        return mnist.read_idx_folder(folder)
    folder = inside(path, cifar.is_cifar)
    if not folder:
        return None
    return cifar.read_cifar(folder)


def require_numbers(name: str, kind: str, array: Array, first_row: int = 0) -> None:
    if array.dtype.names and kind == "input":
        for field in fields_of(array):
            require_numbers(name, kind, field, first_row)
        return
    if array.dtype.kind not in "fiub" or not array.size:
        raise InputError(f"{name}: the {kind}s are {array.dtype} of shape {array.shape}", remedy="they must be numbers")
    if array.dtype.kind == "f":
        for start, block in blocks(array):
            finite = np.isfinite(block).reshape(len(block), -1).all(axis=1)
            if not finite.all():
                sample = first_row + start + int(finite.argmin())
                raise InputError(f"{name}: {kind} {sample} (from 0) holds NaN or infinity", remedy="fill or remove it")


def check_dataset(name: str, dataset: Dataset) -> None:
    for part in dataset.parts:
        if not len(part) or len(part) != len(part.targets):
            raise InputError(
                f"{name} has {len(part):,} inputs and {len(part.targets):,} targets", remedy="give one for each"
            )
        if _shapes(part) != _shapes(dataset.train):
            raise InputError(
                f"{name}: the test samples have another shape than the training ones", remedy="make them alike"
            )
        require_numbers(name, "input", part.inputs)
        require_numbers(name, "target", part.targets)


def _shapes(part: Samples) -> object:
    return part.inputs.dtype.names, [each.shape[1:] for each in (*fields_of(part.inputs), part.targets)]
