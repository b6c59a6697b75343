"""This module reads folders in MNIST's IDX format, plain or gzipped, and downloads the full MNIST into the cache."""

import gzip
import hashlib
import http.client
import math
import os
import re
import struct
import urllib.request
import zlib
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from sgc.activity import tracked
from sgc.data.dataset import Array, Dataset, Samples
from sgc.errors import InputError
from sgc.machine import cache_folder
from sgc.messages import Setting, listed
from sgc_worker.storage.atomic import replacing

MAX_BYTES = 8 * 2**30
_TYPES = {0x08: "u1", 0x09: "i1", 0x0B: ">i2", 0x0C: ">i4", 0x0D: ">f4", 0x0E: ">f8"}
_NAME = re.compile(r"(?!\.).*?(train|t10k|test)[-_.](images|labels)[-_.]idx\d[-_.]\w+(\.gz)?", re.IGNORECASE)

MIRRORS = ("https://ossci-datasets.s3.amazonaws.com/mnist/", "https://storage.googleapis.com/cvdf-datasets/mnist/")
SHA256 = {
    "train-images-idx3-ubyte.gz": "440fcabf73cc546fa21475e81ea370265605f56be210a4024d2ca8f203523609",
    "train-labels-idx1-ubyte.gz": "3552534a0a558bbed6aed32b30c495cca23d567ec52cac8be1a0730e8010255c",
    "t10k-images-idx3-ubyte.gz": "8d422c7b0a1c1c79245a5bcf07fe86e33eeafee792b84584aec276f5a2dbc4e6",
    "t10k-labels-idx1-ubyte.gz": "f7ae60f92e00ec6debd23a6088c31dbd2371eca3ffa0defaefb259924204aec6",
}
_MAX_DOWNLOAD_BYTES = 2**24
_TIMEOUT_SECONDS = 15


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


def mnist_folder() -> Path:
    folder = cache_folder() / "mnist"
    own_mirror = os.environ.get("SGC_MNIST_URL")
    download(folder, [own_mirror.rstrip("/") + "/"] if own_mirror else MIRRORS, SHA256)
    return folder


def download(folder: Path, mirrors: Sequence[str], checksums: Mapping[str, str]) -> None:
    for name, checksum in tracked("Downloading MNIST", checksums.items()):
        path = folder / name
        if not (path.exists() and hashlib.sha256(path.read_bytes()).hexdigest() == checksum):
            data = _fetch([mirror + name for mirror in mirrors], checksum)
            with replacing(path) as partial:
                partial.write_bytes(data)


def _fetch(urls: Sequence[str], checksum: str) -> bytes:
    for url in urls:
        try:
            with urllib.request.urlopen(url, timeout=_TIMEOUT_SECONDS) as response:
                data: bytes = response.read(_MAX_DOWNLOAD_BYTES)
        except (OSError, ValueError, http.client.HTTPException) as error:
            problem = str(getattr(error, "reason", error))
            continue
        if hashlib.sha256(data).hexdigest() == checksum:
            return data
        problem = "its checksum does not match"
    raise InputError(
        f"cannot download MNIST from {url}: {problem}",
        remedy="put its four files in a folder and pass "
        + Setting("data")
        + " FOLDER, or use the built-in "
        + Setting("data", "digits"),
    )
