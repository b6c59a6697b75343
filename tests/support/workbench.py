"""One model in a store, and requests for it, with no scheduler."""

import json

from sgc.config.settings import ModelSettings
from sgc.fleets.store.run_store import RunStore
from sgc.models.resolver import resolve_models
from sgc.scheduling.config import ModelPlan
from sgc.training.data_parallel.master_model import OptimizedModel
from sgc.training.uploads import upload_for_gradients
from sgc_worker.train.batch_loader import take
from sgc_worker.wire import protocol
from sgc_worker.wire.tensors import unpack_partials


class Workbench:
    def __init__(self, store, batch_size, wire="float32", **settings):
        (definition,) = resolve_models([ModelSettings(**settings)], 0).definitions
        self.trainer = OptimizedModel(definition, ModelPlan(steps=1, batch_size=batch_size))
        self.run_store = RunStore(store, wire)
        upload_for_gradients([self.trainer], self.run_store)
        self.publish(0)

    def publish(self, step):
        self.run_store.publish(0, step, self.trainer.step_frame(step))
        self.run_store.published(0, step).result()

    def request(self, spans, step=0, task=1, raw=True):
        part = {
            "model": self.run_store.requests.models[0],
            "weights": f"{self.run_store.session}/weights/0-{step}",
            "spans": spans,
        }
        return json.dumps(
            self.run_store.requests.compute(task, [], raw=raw) | {"parts": [part], "deadline": 300}
        ).encode()

    def batch(self, step=0):
        data = self.trainer.definition.data.train
        rows = self.trainer.batches[step]
        return take(data.inputs, rows, pixels=True), take(data.targets, rows)

    def gradients(self, body):
        (partial,) = unpack_partials(self.run_store.fetch(protocol.from_response(body)))
        return [tensor.float() * scale for tensor, scale in zip(partial.tensors, partial.scales, strict=True)]
