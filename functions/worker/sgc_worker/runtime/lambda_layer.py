"""PyTorch is too large for a Lambda layer. So the layer holds an archive, and this module unpacks it at cold start."""

import os
import shutil
import sys
import tarfile
import tempfile
from pathlib import Path

PACKAGES = "sgc-packages"
MASTER_PACKAGES = "sgc-master-packages"
"""A detached master needs these too. They are an archive of their own, so that workers do not unpack them."""
UNPACKED_BYTES = 850 * 2**20
"""Data must leave this much of /tmp to the packages."""
_SPARE_BYTES = 64 * 2**20


class LayerError(Exception):
    """The layer does not suit this runtime."""


def is_on_lambda() -> bool:
    return "AWS_LAMBDA_RUNTIME_API" in os.environ


def unpacked_bytes(scratch: Path) -> int:
    """Return what data must leave to the packages. That is more than usual if the user has added large ones."""
    try:
        return max(UNPACKED_BYTES, int((scratch / PACKAGES / "unpacked-bytes.txt").read_text()) + _SPARE_BYTES)
    except FileNotFoundError:
        return UNPACKED_BYTES


def activate(name: str = PACKAGES) -> None:
    """Put the archive's packages on the path. With no archive there, they are installed normally."""
    found = [archive for folder in sys.path for archive in Path(folder).glob(f"{name}-py*.tar.zst")]
    if not found:
        return
    archive = found[0]
    version = "{}.{}".format(*sys.version_info)
    if archive.name != f"{name}-py{version}.tar.zst":
        raise LayerError(
            f"the layer holds {archive.name}, but the runtime is Python {version}; "
            "run `sgc deploy`, which builds it for the stack's Runtime"
        )
    target = Path(tempfile.gettempdir()) / name
    if not target.exists():
        import zstandard

        # /tmp outlives a worker that was ended, so only a finished tree gets the real name.
        partial = target.with_suffix(".partial")
        shutil.rmtree(partial, ignore_errors=True)
        with zstandard.open(archive, "rb") as stream, tarfile.open(fileobj=stream, mode="r|", bufsize=2**16) as tar:
            tar.extractall(partial, filter="fully_trusted")  # It is code that we run, and checking takes a second.
        partial.rename(target)
    if str(target) not in sys.path:
        sys.path.insert(0, str(target))
