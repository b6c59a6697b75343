"""This module reads folders in MNIST's IDX format, plain or gzipped."""

import gzip
import math
import re
import struct
import zlib
from pathlib import Path

import numpy as np

from sgc.data.dataset import Array, Dataset, Samples
from sgc.errors import InputError
from sgc.messages import listed

MAX_BYTES = 8 * 2**30
_TYPES = {0x08: "u1", 0x09: "i1", 0x0B: ">i2", 0x0C: ">i4", 0x0D: ">f4", 0x0E: ">f8"}
_NAME = re.compile(r"(?!\.).*?(train|t10k|test)[-_.](images|labels)[-_.]idx\d[-_.]\w+(\.gz)?", re.IGNORECASE)


def _find(folder: Path) -> dict[tuple[str, str], Path]:
    matches = ((_NAME.fullmatch(path.name), path) for path in sorted(folder.iterdir()) if path.is_file())
    return {(found[1].lower().replace("test", "t10k"), found[2].lower()): path for found, path in matches if found}


def is_idx(folder: Path) -> bool:
    return bool(_find(folder))


def read_idx_folder(folder: Path) -> Dataset:
    files = _find(folder)

    def read(part: str) -> Samples:
        for kind, rank in (("images", 3), ("labels", 1)):
            if (part, kind) not in files:
                raise InputError(f"{folder} has no {part}-{kind}-idx{rank}-ubyte, plain or .gz", remedy="add it")
        images = _read(files[part, "images"])
        return Samples(images[:, None] if images.ndim == 3 else images, _read(files[part, "labels"]))

    used = {path.name.removesuffix(".gz") for path in files.values()}
    names = (path.name.removesuffix(".gz") for path in sorted(folder.iterdir()))
    others = filter(_NAME.fullmatch, names)
    unused = [name for name in others if name not in used]
    notes = (f"{folder.name} holds several data sets; {listed(unused)} were set aside.",) if unused else ()
    train = read("train")
    has_test = any(part == "t10k" for part, _ in files)
    return Dataset(train, read("t10k") if has_test else None, notes=notes)


def _read(path: Path) -> Array:
    with path.open("rb") as raw:
        file = gzip.GzipFile(fileobj=raw) if raw.peek(2)[:2] == b"\x1f\x8b" else raw
        try:
            zeros, kind, rank = struct.unpack(">HBB", file.read(4))
            if zeros or kind not in _TYPES or not rank:
                raise InputError(f"{path} is not an IDX file", remedy="download it again")
            shape = struct.unpack(f">{rank}I", file.read(4 * rank))
            dtype = np.dtype(_TYPES[kind])
            size = math.prod(shape) * dtype.itemsize
            if size > MAX_BYTES:
                raise InputError(
                    f"{path} claims {size:,} bytes, past the limit of {MAX_BYTES >> 30} GiB", remedy="use .npy"
                )
            data = file.read(size + 1)
        except (EOFError, struct.error, zlib.error, gzip.BadGzipFile):
            raise InputError(f"{path} is cut off or damaged", remedy="download it again") from None
    if len(data) != size:
        problem = "cut off" if len(data) < size else "too long"
        raise InputError(f"{path} is {problem}: its header promises {size:,} bytes of data", remedy="download it again")
    return np.frombuffer(data, dtype).reshape(shape)
