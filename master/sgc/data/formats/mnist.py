"""This module downloads the full MNIST once, into the user's cache."""

import hashlib
import http.client
import os
import urllib.request
from collections.abc import Mapping, Sequence
from pathlib import Path

from sgc.activity import tracked
from sgc.errors import InputError
from sgc.machine import cache_folder
from sgc.messages import Setting
from sgc_worker.storage.atomic import replacing

MIRRORS = ("https://ossci-datasets.s3.amazonaws.com/mnist/", "https://storage.googleapis.com/cvdf-datasets/mnist/")
SHA256 = {
    "train-images-idx3-ubyte.gz": "440fcabf73cc546fa21475e81ea370265605f56be210a4024d2ca8f203523609",
    "train-labels-idx1-ubyte.gz": "3552534a0a558bbed6aed32b30c495cca23d567ec52cac8be1a0730e8010255c",
    "t10k-images-idx3-ubyte.gz": "8d422c7b0a1c1c79245a5bcf07fe86e33eeafee792b84584aec276f5a2dbc4e6",
    "t10k-labels-idx1-ubyte.gz": "f7ae60f92e00ec6debd23a6088c31dbd2371eca3ffa0defaefb259924204aec6",
}
_MAX_BYTES = 2**24
_TIMEOUT_SECONDS = 15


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
                data: bytes = response.read(_MAX_BYTES)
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
