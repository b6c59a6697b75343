"""A run never replaces a model's finished weights with weights that have taken fewer steps.

That could happen after a checkpoint was lost, because the model then starts again from an earlier one.
"""

from collections.abc import Sequence

from sgc.engine.checkpoints.manager import CheckpointManager
from sgc.errors import InputError, RunError
from sgc.runs.contents import Contents
from sgc.runs.folder import RunFolder
from sgc.scheduling.config import ModelPlan


class SavedWeights:
    def __init__(self, folder: RunFolder, contents: Contents, checkpoints: CheckpointManager) -> None:
        self._folder = folder
        self._checkpoints = checkpoints
        self._steps = [contents.steps_of_weights(model) for model in range(len(checkpoints.progress))]

    def behind(self) -> list[int]:
        """Return the models whose checkpoints have fewer steps than their weights, or may have."""
        return [model for model in range(len(self._steps)) if self._is_behind(model)]

    def require_reachable(self, model_plans: Sequence[ModelPlan]) -> list[str]:
        """Refuse a run that would end before it has caught up. Return a note on the steps that are taken again."""
        behind = self.behind()
        for model in behind:
            steps = self._steps[model]
            if steps is None or model_plans[model].steps < steps:
                raise InputError(
                    f"{self._loss_of(model)}, and {model_plans[model].steps:,} steps could leave worse weights than "
                    f"{self._weights_of(model)}",
                    remedy="restore it, or train at least as long again, or move the weights away to replace them",
                )
        if not behind:
            return []
        return [f"Some steps are taken again, because {self._loss_of(behind[0])}. The saved weights stay until then."]

    def require_caught_up(self) -> None:
        for model in self.behind():
            raise RunError(
                f"model {model} stopped at step {self._checkpoints.progress[model].steps:,}, "
                f"so no weights replace {self._weights_of(model)}",
                remedy="let it train further, or move the weights away to replace them",
            )

    def _is_behind(self, model: int) -> bool:
        steps = self._steps[model]
        if steps is None:
            return not self._checkpoints.has(model)
        return self._checkpoints.progress[model].steps < steps

    def _loss_of(self, model: int) -> str:
        return f"the latest checkpoint of model {model} is missing or damaged ({self._checkpoints.place_of(model)})"

    def _weights_of(self, model: int) -> str:
        steps = self._steps[model]
        text = f"those in {self._folder.weights_of(model)}"
        if steps:
            text += f", which took {steps:,}"
        return text
