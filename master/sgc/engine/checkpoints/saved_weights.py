"""A run never replaces a model's finished weights with weights that have taken fewer steps.

That could happen after a checkpoint was lost, because the model then starts again from an earlier one.
"""

from collections.abc import Sequence

from sgc.engine.checkpoints.manager import CheckpointManager
from sgc.errors import InputError, RunError
from sgc.runs.contents import Contents
from sgc.runs.folder import RunFolder
from sgc.scheduling.unit import Unit


class SavedWeights:
    def __init__(
        self, folder: RunFolder, contents: Contents, checkpoints: CheckpointManager, units: Sequence[Unit]
    ) -> None:
        self._folder = folder
        self._checkpoints = checkpoints
        self._steps = {unit: contents.steps_of_weights(unit.index) for unit in units}

    def behind(self) -> list[Unit]:
        """Return the models whose checkpoints have fewer steps than their weights, or may have."""
        return list(filter(self._is_behind, self._steps))

    def require_reachable(self) -> list[str]:
        """Refuse a run that would end before it has caught up. Return a note on the steps that are taken again."""
        behind = self.behind()
        for unit in behind:
            steps = self._steps[unit]
            if steps is None or unit.plan.steps < steps:
                raise InputError(
                    f"{self._loss_of(unit)}, and {unit.plan.steps:,} steps could leave worse weights than "
                    f"{self._weights_of(unit)}",
                    remedy="restore it, or train at least as long again, or move the weights away to replace them",
                )
        if not behind:
            return []
        return [f"Some steps are taken again, because {self._loss_of(behind[0])}. The saved weights stay until then."]

    def require_caught_up(self) -> None:
        for unit in self.behind():
            raise RunError(
                f"model {unit.index} stopped at step {unit.progress.steps:,}, "
                f"so no weights replace {self._weights_of(unit)}",
                remedy="let it train further, or move the weights away to replace them",
            )

    def _is_behind(self, unit: Unit) -> bool:
        steps = self._steps[unit]
        if steps is None:
            return not self._checkpoints.has(unit)
        return unit.progress.steps < steps

    def _loss_of(self, unit: Unit) -> str:
        return f"the latest checkpoint of model {unit.index} is missing or damaged ({self._checkpoints.place_of(unit)})"

    def _weights_of(self, unit: Unit) -> str:
        steps = self._steps[unit]
        text = f"those in {self._folder.weights_of(unit.index)}"
        if steps:
            text += f", which took {steps:,}"
        return text
