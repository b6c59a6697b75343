"""A user names a run by its folder, by its name in `runs`, or as `latest`."""

import os
from contextlib import suppress
from pathlib import Path

from sgc.errors import InputError
from sgc.messages import did_you_mean

RUNS = Path("runs")
CONFIG = "config.json"
LATEST = "latest"


def find_run(given: str | os.PathLike[str]) -> Path:
    """Return the path that the user means, which may not exist. A run at that very path goes before any other."""
    path = Path(given).expanduser()
    if _holds_a_run(path):
        return path
    if os.path.isdir(RUNS / path) and (_holds_a_run(RUNS / path) or not os.path.exists(path)) and path.parts:
        return RUNS / path
    if str(path) != LATEST:
        return path
    found = runs_in(RUNS)
    if not found:
        raise InputError(f"there is no latest run, because {RUNS}/ holds none", remedy="give the run's folder")
    return found[0]


def no_such_run(path: Path) -> InputError:
    remedy = "give the folder that `sgc train` printed, or a name that `sgc runs` lists"
    hint = did_you_mean(path.name, [run.name for run in runs_in(RUNS)])
    return InputError(f"{path} holds no run: it has no {CONFIG}", remedy=hint or remedy)


def runs_in(folder: Path) -> list[Path]:
    """Return the runs in a folder and in its subfolders, such as those of a comparison. The latest comes first."""
    found: list[Path] = []
    for path in _subfolders(folder):
        if _holds_a_run(path):
            found.append(path)
        else:
            found += filter(_holds_a_run, _subfolders(path))
    return sorted(found, key=lambda path: (started_at(path), path), reverse=True)


def started_at(run: Path) -> float:
    """Each attempt begins by writing the config."""
    with suppress(OSError):
        return (run / CONFIG).stat().st_mtime
    return 0.0


def _holds_a_run(path: Path) -> bool:
    return os.path.isfile(path / CONFIG)


def _subfolders(folder: Path) -> list[Path]:
    with suppress(OSError):
        return [path for path in folder.iterdir() if os.path.isdir(path)]
    return []
