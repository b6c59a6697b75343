"""This module reads arrays and images as run folder 1 did, bugs included, so that such a run resumes as it began.

The behaviour of this module must never change.
"""

import re
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
from PIL import Image, ImageOps

from sgc.data.dataset import Array, Dataset
from sgc.data.formats import arrays, image_folders, pixels
from sgc.data.preprocessing.columns import target_columns
from sgc.data.preprocessing.columns.encoders import Column, Number
from sgc.data.preprocessing.columns.training_table import TrainingTable, open_table
from sgc.data.preprocessing.columns.type_inference import as_number, identity
from sgc.errors import InputError
from sgc.legacy.table_readers import TableReaderV1

_PLAIN_NUMBER = re.compile(r"[+-]?([0-9]+\.?[0-9]*|[0-9]*[.,][0-9]+)([eE][+-]?[0-9]+)?")
_SUFFIXES = (".png", ".jpg", ".jpeg", ".bmp", ".gif", ".webp", ".tif", ".tiff", ".pgm", ".ppm")


def is_npy_folder(folder: Path) -> bool:
    return any(path.name.lower() in ("x.npy", "x_train.npy") for path in folder.iterdir())


def read_arrays(path: Path, target: str | None) -> Dataset:
    lazy_arrays = {name.lower().removesuffix("_train"): load for name, load in arrays.open_arrays(path, target).items()}
    pairs = [(x, y) for x, y in (("x", "y"), ("x_test", "y_test")) if x in lazy_arrays and y in lazy_arrays]
    if ("x", "y") not in pairs:
        raise InputError(f"{path} has lost its x or y since the run began", remedy="restore it")
    return arrays.assemble([(lazy_arrays[x](), lazy_arrays[y]()) for x, y in pairs])


def read_images(folder: Path, size: int | None) -> Dataset:
    named = {path.name.lower(): path for path in image_folders.visible(folder) if path.is_dir()}
    roots = [folder]
    if "train" in named and any(path.is_dir() for path in image_folders.visible(named["train"])):
        roots = [named["train"], *[named[name] for name in ("val", "valid", "validation", "test") if name in named][:1]]
    parts = [
        [(path, kind.name) for kind in image_folders.visible(root) if kind.is_dir() for path in _below(kind)]
        for root in roots
    ]
    if not all(parts):
        raise InputError(f"{folder} has lost its images since the run began", remedy="restore them")
    paths = [path for part in parts for path, _ in part]
    grey = all(map(_is_grey, paths))
    return image_folders.assemble(parts, (_decode(path, "L" if grey else "RGB", size) for path in paths))


def _below(folder: Path) -> Iterator[Path]:
    for path in image_folders.visible(folder):
        if path.is_dir():
            yield from _below(path)
        elif path.suffix.lower() in _SUFFIXES:
            yield path


def _is_grey(path: Path) -> bool:
    with pixels.opened(path) as image:
        return image.mode in ("1", "L", "LA", "I;16")


def _decode(path: Path, mode: str, size: int | None) -> Array:
    with pixels.opened(path) as original:
        image = ImageOps.exif_transpose(original)
        if image.mode == "I;16":
            image = Image.fromarray((np.asarray(image) >> 8).astype(np.uint8))
        return pixels.channels_first(ImageOps.fit(image.convert(mode), (size, size)) if size else image.convert(mode))


def read_table(path: Path, target: str | None, drop: str | None) -> TrainingTable:
    """Read a table as run folder 1 did. Every column is a number. The target is a number too, if all its cells are."""
    table, ((label, *_), dropped, _) = open_table(path, TableReaderV1(), target, drop, None)
    cells = TableReaderV1().cells(table)
    names = [table.names[label]]
    features = [index for index, name in enumerate(table.names) if name and index not in {label, *dropped}]
    columns: list[Column] = [as_number(cells, index) or Number(**identity(cells, index)) for index in features]
    words = cells.words(label)
    if not all(map(_PLAIN_NUMBER.fullmatch, words.distinct)):
        return TrainingTable(cells=cells, columns=columns, labels=target_columns.from_words(words, names))
    labels, numbers = target_columns.read_labels([target_columns.TargetColumn(cells, label)])
    parts = [part.astype(np.float32) if labels.floats else part for part in labels.parts]
    return TrainingTable(cells=cells, columns=columns, labels=replace(labels, parts=parts), target_numbers=numbers)
