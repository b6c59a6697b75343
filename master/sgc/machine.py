"""These functions say how much this machine has."""

import os
import resource
import sys
from contextlib import suppress
from pathlib import Path

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def memory_bytes() -> int:
    """Return the most memory that a process may use here: the machine's, its container's, or its own limit."""
    limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"), resource.getrlimit(resource.RLIMIT_AS)[0]]
    for path in _CONTAINER_LIMITS:
        with suppress(OSError, ValueError):
            limits.append(int(Path(path).read_text()))
    return min(limit for limit in limits if limit > 0)


def this_python() -> str:
    return "{}.{}".format(*sys.version_info)


def config_folder() -> Path:
    return _below("XDG_CONFIG_HOME", ".config")


def cache_folder() -> Path:
    return _below("XDG_CACHE_HOME", ".cache")


def _below(variable: str, default: str) -> Path:
    return Path(os.environ.get(variable) or os.path.expanduser(f"~/{default}"), "sgc")


def hub_cache() -> Path:
    """Return where Hugging Face's libraries keep their models."""
    home = os.environ.get("HF_HOME") or cache_folder().with_name("huggingface")
    folder = os.environ.get("HF_HUB_CACHE") or os.environ.get("HUGGINGFACE_HUB_CACHE") or Path(home, "hub")
    return Path(folder).expanduser().absolute()


def torch_cache() -> Path:
    return Path(os.environ.get("TORCH_HOME") or cache_folder().with_name("torch"), "hub").expanduser().absolute()
