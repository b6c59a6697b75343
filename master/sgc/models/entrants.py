"""One model of a run, as a worker is told of it, and as the master builds it."""

from dataclasses import dataclass

from sgc.fleets.exchange import data_key
from sgc.models.recipes import Recipe
from sgc.scheduling.courses import Course
from sgc_worker.learner import Learner
from sgc_worker.progress import Progress
from sgc_worker.protocol import LearnerSpec, StoredRows
from sgc_worker.states import State


@dataclass(frozen=True)
class Entrant:
    """It holds no tensors, so thousands take little room. `seed` is the run's."""

    recipe: Recipe
    course: Course
    seed: int
    index: int
    channels_last: bool = False

    def spec(self) -> LearnerSpec:
        recipe = self.recipe
        keys = [data_key(digest) for digest, _ in recipe.data.arrays]
        return LearnerSpec(
            architecture=recipe.architecture,
            loss=recipe.loss,
            augment=recipe.augment,
            seed=self.seed,
            index=self.index,
            batch_size=self.course.batch_size,
            micro_batch=recipe.settings.micro_batch,
            channels_last=self.channels_last,
            regimen=recipe.regimen(self.course.steps),
            scoring=self.course.scoring,
            task=recipe.supply.preparation.target.task,
            train=StoredRows(*keys[:3]),
            held_out=StoredRows(*keys[3:]),
        )

    def problem(self, progress: Progress) -> str | None:
        return progress.error and f"at step {progress.steps}: {progress.error}"

    def learner(self, state: State | None = None) -> Learner:
        arrays = {data_key(digest): array for digest, array in self.recipe.data.arrays}
        return Learner(self.spec(), self.recipe.sources.__getitem__, arrays.__getitem__, state)
