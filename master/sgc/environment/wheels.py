"""pip fetches one wheel at a time for Lambda's platform, from the user's own index. A folder here keeps each wheel."""

import hashlib
import os
import subprocess
import sys
import tempfile
from contextlib import suppress
from pathlib import Path

from sgc.errors import InputError
from sgc.machine import cache_folder
from sgc.messages import Setting

CPU_INDEX = "https://download.pytorch.org/whl/cpu"
_PLATFORMS = [f"manylinux_2_{minor}_x86_64" for minor in range(34, 16, -1)] + ["manylinux2014_x86_64", "linux_x86_64"]
_INDEX_OF_UV = {"UV_DEFAULT_INDEX": "PIP_INDEX_URL", "UV_INDEX_URL": "PIP_INDEX_URL", "UV_FIND_LINKS": "PIP_FIND_LINKS"}


class NoWheelError(InputError):
    pass


def fetch_wheel(requirement: str, python: str, options: tuple[str, ...] = ()) -> Path:
    """`options` are those of a requirements file, such as its index."""
    folder = cache_folder() / "wheels" / hashlib.sha256(f"{requirement} {python}".encode()).hexdigest()[:24]
    if not folder.exists():
        folder.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=folder.parent) as scratch:
            partial = Path(scratch, "wheel")
            problem = _download(requirement, python, partial, options)
            if problem and requirement.endswith("+cpu"):
                problem = _download(requirement, python, partial, ("--index-url", CPU_INDEX, "--retries", "1"))
            if problem:
                raise NoWheelError(
                    f"pip finds no wheel of {requirement} for Python {python} on x86_64 Linux ({problem})",
                    remedy="check the network, install a release that has one, or give a wheel with "
                    + Setting("packages"),
                )
            with suppress(OSError):  # Another run has been quicker.
                partial.rename(folder)
    return next(folder.glob("*.whl"))


def _download(requirement: str, python: str, folder: Path, options: tuple[str, ...]) -> str:
    """Return pip's complaint, if any."""
    command = [sys.executable, "-m", "pip", "download", "--quiet", "--disable-pip-version-check", "--no-input"]
    command += ["--no-deps", "--only-binary=:all:", "--implementation=cp", f"--python-version={python}"]
    command += [*(f"--platform={platform}" for platform in _PLATFORMS), *options, "--dest", str(folder), requirement]
    of_uv = {ours: os.environ[theirs] for theirs, ours in _INDEX_OF_UV.items() if theirs in os.environ}
    done = subprocess.run(command, env=of_uv | os.environ, capture_output=True, text=True, errors="replace")
    if not done.returncode:
        return ""
    return done.stderr.strip().rpartition("\n")[2].removeprefix("ERROR: ")[:200] or "it failed"
