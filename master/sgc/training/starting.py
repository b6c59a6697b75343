"""Begins or resumes a run. What can be checked without torch is checked before it is imported."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from sgc.config.loading import check, flag
from sgc.config.settings import Config, RunSettings
from sgc.planning.plans import make_plan
from sgc.reporting.progress import Display
from sgc.results import Training
from sgc.runs.folder import RunFolder


def start_run(config: Config, display: Display) -> Training:
    plan, folder = make_plan(config.run), RunFolder.unused(config.run.out)
    from sgc.training.session import run_session

    return run_session(config, plan, folder, display)


def resume_run(path: str, changes: Mapping[str, Any], display: Display) -> Training:
    folder = RunFolder.existing(Path(path))
    with folder.locked():
        stored, fingerprint = folder.read_config()
        values = stored.run.model_dump() | {key: value for key, value in changes.items() if value is not None}
        config = Config(check(RunSettings, values, flag), stored.models)
        plan = make_plan(config.run)
        from sgc.training.session import run_session

        return run_session(config, plan, folder, display, fingerprint)
