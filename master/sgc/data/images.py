"""A folder with one folder of images for each class, or `train` and `test` folders of that kind."""

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
from PIL import Image, ImageOps

from sgc.data.dataset import Array, Dataset, Samples, number_labels
from sgc.errors import InputError

_SUFFIXES = (".png", ".jpg", ".jpeg", ".bmp", ".gif", ".webp", ".tif", ".tiff", ".pgm", ".ppm")
_FORMATS = ("PNG", "JPEG", "BMP", "GIF", "WEBP", "TIFF", "PPM")
_GREY_MODES = ("1", "L", "LA", "I;16")


def visible(folder: Path) -> list[Path]:
    return sorted(path for path in folder.iterdir() if not path.name.startswith((".", "__MACOSX")))


def _images_below(folder: Path) -> Iterator[Path]:
    for path in visible(folder):
        if path.is_dir():
            yield from _images_below(path)
        elif path.suffix.lower() in _SUFFIXES:
            yield path


def read_images(folder: Path, size: int | None) -> Dataset:
    named = {path.name.lower(): path for path in visible(folder) if path.is_dir()}
    roots = [folder]
    if "train" in named and any(path.is_dir() for path in visible(named["train"])):
        roots = [named["train"], *[named[name] for name in ("val", "valid", "validation", "test") if name in named][:1]]
    parts = [
        [(path, kind.name) for kind in visible(root) if kind.is_dir() for path in _images_below(kind)] for root in roots
    ]
    for root, part in zip(roots, parts, strict=True):
        if not part:
            raise InputError(
                f"{root} holds no data that sgc reads; it needs IDX or CIFAR files, x.npy and y.npy, "
                "or one folder of images for each class"
            )
    classes, labels = number_labels(*([name for _, name in part] for part in parts))
    pixels = _decode([path for part in parts for path, _ in part], size)
    train, *test = map(Samples, np.split(pixels, [len(parts[0])]), labels)
    return Dataset(train, test[0] if test else None, classes)


@contextmanager
def _opened(path: Path) -> Iterator[Image.Image]:
    try:
        with Image.open(path, formats=_FORMATS) as image:
            yield image
    except (OSError, ValueError, SyntaxError, Image.DecompressionBombError) as error:
        raise InputError(f"{path} cannot be read as an image ({error}); replace or remove it") from None


def _is_grey(path: Path) -> bool:
    with _opened(path) as image:
        return image.mode in _GREY_MODES


def _decode(paths: list[Path], size: int | None) -> Array:
    """Into a temporary file, since the images may not fit in memory."""
    mode, shape = "L" if all(map(_is_grey, paths)) else "RGB", None
    with tempfile.TemporaryFile() as file:
        for path in paths:
            with _opened(path) as opened:
                image = ImageOps.exif_transpose(opened)
                if image.mode == "I;16":  # Pillow would clip it to 8 bits.
                    image = Image.fromarray((np.asarray(image) >> 8).astype(np.uint8))
                image = ImageOps.fit(image.convert(mode), (size, size)) if size else image.convert(mode)
            pixels = np.atleast_3d(np.asarray(image)).transpose(2, 0, 1)
            shape = shape or pixels.shape
            if pixels.shape != shape:
                raise InputError(
                    f"{path} is {image.width}x{image.height} and {paths[0]} is {shape[2]}x{shape[1]}; "
                    "pass --image-size to bring them to one size"
                )
            file.write(pixels.tobytes())
        file.flush()
        return np.memmap(file, np.uint8, "r", shape=(len(paths), *(shape or ())))
