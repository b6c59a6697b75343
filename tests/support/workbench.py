"""One model in a store, and requests for it, with no scheduler."""

import json

from sgc.config.settings import ModelSettings
from sgc.engine.strategy import upload_inputs
from sgc.fleets.store.run_store import RunStore
from sgc.models.checks.data_parallelism import analyse
from sgc.models.definition import ModelUnit
from sgc.models.model_set import ModelSet
from sgc.models.resolver import resolve_models
from sgc.models.sizing import size_models
from sgc.planning.plan_builder import make_plan
from sgc.scheduling.instructions import Segment, Task
from sgc.scheduling.unit import UnitPlan
from sgc.training.data_parallel.master_model import OptimizedModel, upload_for_gradients
from sgc.training.model_kind import ModelKind
from sgc_worker.train.batch_loader import take
from sgc_worker.wire import protocol
from sgc_worker.wire.tensors import unpack_partials


class Workbench:
    def __init__(self, store, batch_size, wire="float32", **settings):
        definition = resolve_models([ModelSettings(**settings)], 0)[0].definition
        plan = UnitPlan(steps=1, batch_size=batch_size)
        self.unit = ModelUnit(index=0, definition=definition, plan=plan, analysis=analyse(definition))
        self.trainer = OptimizedModel(self.unit)
        self.run_store = RunStore(store, wire)
        upload_for_gradients([self.trainer], self.run_store)
        self.publish(0)

    def publish(self, step):
        self.run_store.gradients.publish(self.unit, step, self.trainer.step_frame(step))
        self.run_store.gradients.published(self.unit, step).result()

    def request(self, spans, step=0, task=1, raw=True):
        part = {
            "model": self.unit.replica_key,
            "weights": f"{self.run_store.session}/weights/0-{step}",
            "spans": spans,
        }
        return json.dumps(
            self.run_store.requests.for_task(Task(task, [], 0, "first", None), raw=raw)
            | {"parts": [part], "deadline": 300}
        ).encode()

    def batch(self, step=0):
        data = self.trainer.definition.data.train
        rows = self.trainer.batches[step]
        return take(data.inputs, rows, pixels=True), take(data.targets, rows)

    def gradients(self, body):
        (partial,) = unpack_partials(self.run_store.gradients.fetch(protocol.from_response(body)))
        return [tensor.float() * scale for tensor, scale in zip(partial.tensors, partial.scales, strict=True)]


class SoloBench:
    """Segments of the config's one model, with no scheduler."""

    def __init__(self, store, config):
        (self.unit,) = size_models(ModelSet(config), make_plan(config.run), for_solo=True).units
        self.run_store = RunStore(store, "float32")
        upload_inputs([self.unit], self.run_store, print)

    def request(self, task, start, stop, checkpoint=None, seconds=60.0):
        self.unit.work = ModelKind().work(self.unit)
        segments = [Segment(self.unit, start, stop, seconds, 0.0)]
        request = self.run_store.requests.for_task(
            Task(task, [], 0, "first", None, segments, deadline=300), [checkpoint], raw=True
        )
        return json.dumps(request).encode()
