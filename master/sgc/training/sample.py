"""One real task with no run around it, for trying a worker out."""

from sgc.coding.specs import parse
from sgc.config.settings import ModelSettings
from sgc.fleets.exchange import Exchange
from sgc.models.recipes import make_recipes
from sgc.scheduling.actions import Start
from sgc.scheduling.courses import Course
from sgc.scheduling.scheduler import Rules, Scheduler
from sgc.training.master_copy import MasterCopy
from sgc.training.sums import JobSum
from sgc.training.uploads import share
from sgc.training.verifier import Verifier
from sgc_worker.frames import Frame
from sgc_worker.tensors import unpack_partials

_BATCH_SIZE = 16


class Sample:
    """The first gradient of the default model on the built-in digits."""

    def __init__(self, exchange: Exchange) -> None:
        (recipe,) = make_recipes([ModelSettings()], seed=0)
        self.copy = copy = MasterCopy(recipe, 0, seed=0, batch_size=_BATCH_SIZE, total_steps=1)
        course = Course(steps=1, batch_size=_BATCH_SIZE)
        (start,) = Scheduler(parse("uncoded", workers=1, models=1), Rules(batch_size=_BATCH_SIZE), [course]).advance(0)
        assert isinstance(start, Start)
        (task,) = start.tasks
        (self._work,) = task.works
        share([copy], exchange)
        exchange.publish(0, 0, copy.step_frame(0))
        exchange.published(0, 0).result()
        self.request = exchange.requests.compute(task.id, task.works, raw=False)

    def error(self, frame: Frame) -> float:
        """The relative distance of the answer from the gradient that this machine computes."""
        (partial,), work, total = unpack_partials(frame), self._work, JobSum(len(self.copy.trainable))
        work.tally.add(work.worker)
        total.add(work, partial)
        if total.failure:
            return float("inf")
        decoded = total.finish(work.job, "float32")
        return Verifier(self.copy).error(decoded, 0, self.copy.batches[0], work.job.layout.chunks)
