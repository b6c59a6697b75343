"""`run-status.json` says where an unfinished run stands. The live table shows the same status."""

from dataclasses import dataclass

from sgc.files.stored import adapter_of, damaged, read_stored
from sgc.results import AnyRun, Training
from sgc.runs.folder import RunFolder
from sgc_worker.storage.atomic import replacing

FORMAT = 1


@dataclass(frozen=True, kw_only=True)
class RunStatus:
    result: AnyRun
    """Its models have no curves, which are in the log of scores."""
    planned_steps: list[int]
    """Each model stops at this step, unless it is stopped earlier."""
    steps_left: int
    """This leaves out the steps that halving will save."""
    may_stop_early: bool = False
    awaits_scores: bool = True
    """This is false if the models have validation data, and are evaluated only at the end."""
    seconds_left: float | None = None
    """This is real time, even on a simulated clock. It is None until the run's speed has been measured."""
    later_models: int = 0
    """The run has yet to add this many models. `steps_left` and `seconds_left` include a guess for them."""

    def states(self) -> list[str]:
        """Say of each model whether it is running, was stopped, or is done."""
        assert isinstance(self.result, Training)
        states = []
        for model, planned in zip(self.result.models, self.planned_steps, strict=True):
            if model.stopped:
                states.append("stopped")
            elif model.steps >= planned:
                states.append("done")
            else:
                states.append("running")
        return states


def write_status(folder: RunFolder, status: RunStatus) -> None:
    """The file is rewritten every second and nothing depends on it, so it is not synced to disk."""
    content = adapter_of(RunStatus).dump_json(status)
    with replacing(folder.status) as partial:
        partial.write_bytes(b'{"format":%d,"status":%s}\n' % (FORMAT, content))


def read_status(folder: RunFolder) -> RunStatus:
    status = read_stored(folder.status, dict[str, RunStatus], FORMAT, "status")["status"]
    result = status.result
    if isinstance(result, Training) and not 0 < len(status.planned_steps) == len(result.models):
        raise damaged(folder.status)
    return status
