"""These folders hold what `sgc` keeps for a user, outside any project."""

import os
from pathlib import Path


def config_folder() -> Path:
    return _below("XDG_CONFIG_HOME", ".config")


def cache_folder() -> Path:
    return _below("XDG_CACHE_HOME", ".cache")


def _below(variable: str, default: str) -> Path:
    return Path(os.environ.get(variable) or os.path.expanduser(f"~/{default}"), "sgc")
