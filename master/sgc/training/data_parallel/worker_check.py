"""This module runs one real task without a run around it, to test a worker."""

import math

from sgc.coding.specs import parse
from sgc.config.settings import ModelSettings
from sgc.fleets.store.run_store import RunStore
from sgc.models.resolver import resolve_models
from sgc.scheduling.config import ModelPlan, SchedulerConfig
from sgc.scheduling.instructions import Start
from sgc.scheduling.scheduler import Scheduler
from sgc.training.data_parallel.aggregation import GradientAccumulator
from sgc.training.data_parallel.master_model import OptimizedModel
from sgc.training.data_parallel.verifier import Verifier
from sgc.training.uploads import upload_for_gradients
from sgc_worker.wire.frames import Frame
from sgc_worker.wire.tensors import unpack_partials

_BATCH_SIZE = 16


class SmokeTest:
    """This asks a worker for the first gradient of the default model on the built-in digits."""

    def __init__(self, run_store: RunStore) -> None:
        (definition,) = resolve_models([ModelSettings()], seed=0).definitions
        model_plan = ModelPlan(steps=1, batch_size=_BATCH_SIZE)
        self.model = OptimizedModel(definition, model_plan)
        spec = parse("uncoded", workers=1, models=1)
        self._scheduler = Scheduler(spec, SchedulerConfig(batch_size=_BATCH_SIZE), [model_plan])
        (start,) = self._scheduler.advance(0)
        assert isinstance(start, Start)
        (self._task,) = start.tasks

        upload_for_gradients([self.model], run_store)
        run_store.publish(0, 0, self.model.step_frame(0))
        run_store.published(0, 0).result()
        self.request = run_store.requests.compute(self._task.id, self._task.shards, raw=False)

    def error(self, frame: Frame) -> float:
        """Return the relative distance of the worker's gradient from the one that this machine computes."""
        self._scheduler.ended(self._task, 0, answered=True)
        (partial,) = unpack_partials(frame)
        (shard,) = self._task.shards
        accumulator = GradientAccumulator(len(self.model.trainable))
        accumulator.add(shard, partial)
        if accumulator.failure:
            return math.inf
        gradient = accumulator.finish(shard.job, "float32")
        return Verifier(self.model).error(gradient, 0, self.model.batches[0], shard.job.layout.chunks)
