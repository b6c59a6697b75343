"""This module says why PyTorch 2.13 cannot be installed here, before pip fails at length."""

from __future__ import annotations

import platform
import sys


def problem(python: tuple[int, ...], system: str, processor: str, version: str) -> str | None:
    """`version` is that of macOS, or on Linux that of glibc."""
    numbers = tuple(int(part) for part in version.split(".")[:2] if part.isdigit())
    if not (3, 11) <= python < (3, 15):
        return "PyTorch 2.13 and sgc need Python 3.11 to 3.14; install one, or pass PYTHON=/path/to/python"
    if system == "Darwin" and processor != "arm64":
        return "PyTorch 2.13 has no build for Intel Macs; on Apple silicon use an arm64 Python, and otherwise Linux"
    if system == "Darwin" and numbers < (14,):
        return "PyTorch 2.13 needs macOS 14 or later; upgrade, or use Linux"
    if system == "Linux" and numbers < (2, 28):
        return "PyTorch 2.13 needs glibc 2.28 or later; use a newer Linux, and not Alpine"
    if system not in ("Darwin", "Linux"):
        return "sgc needs Linux or macOS; on Windows, use WSL"
    return None


if __name__ == "__main__":
    version = platform.mac_ver()[0] or platform.libc_ver()[1]
    found = problem(sys.version_info[:2], platform.system(), platform.machine(), version)
    if found:
        sys.exit(f"sgc: {found}")
