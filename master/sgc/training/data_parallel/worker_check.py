"""This module runs one real task without a run around it, to test a worker."""

import math

from sgc.coding.specs import parse
from sgc.config.settings import ModelSettings
from sgc.fleets.store.run_store import RunStore
from sgc.models.checks import data_parallelism
from sgc.models.definition import ModelUnit
from sgc.models.resolver import resolve_models
from sgc.scheduling.config import SchedulerConfig
from sgc.scheduling.instructions import Start
from sgc.scheduling.scheduler import Scheduler
from sgc.scheduling.unit import UnitPlan
from sgc.training.data_parallel.aggregation import GradientAccumulator
from sgc.training.data_parallel.master_model import OptimizedModel, upload_for_gradients
from sgc.training.data_parallel.verifier import Verifier
from sgc_worker.wire.frames import Frame
from sgc_worker.wire.tensors import unpack_partials

_BATCH_SIZE = 16


class WorkerCheck:
    """This asks a worker for the first gradient of the default model on the built-in digits."""

    def __init__(self, run_store: RunStore) -> None:
        definition = resolve_models([ModelSettings()], seed=0)[0].definition
        unit_plan = UnitPlan(steps=1, batch_size=_BATCH_SIZE)
        unit = ModelUnit(index=0, definition=definition, plan=unit_plan, analysis=data_parallelism.analyse(definition))
        self.model = OptimizedModel(unit)
        spec = parse("uncoded", workers=1, models=1)
        self._scheduler = Scheduler(spec, SchedulerConfig(batch_size=_BATCH_SIZE), [unit])
        (start,) = self._scheduler.advance(0)
        assert isinstance(start, Start)
        (self._task,) = start.tasks

        upload_for_gradients([self.model], run_store)
        run_store.gradients.publish(unit, 0, self.model.step_frame(0))
        run_store.gradients.published(unit, 0).result()
        self.request = run_store.requests.for_task(self._task, raw=False)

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
