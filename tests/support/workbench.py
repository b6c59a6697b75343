"""One model in a store, and requests for it, with no scheduler."""

import json

from sgc.config.settings import ModelSettings
from sgc.fleets.exchange import Exchange
from sgc.models.recipes import make_recipes
from sgc.training.master_copy import MasterCopy
from sgc.training.uploads import share
from sgc_worker import protocol
from sgc_worker.feed import take
from sgc_worker.tensors import unpack_partials


class Workbench:
    def __init__(self, store, batch_size, wire="float32", **settings):
        (recipe,) = make_recipes([ModelSettings(**settings)], 0)
        self.learner = MasterCopy(recipe, 0, seed=0, batch_size=batch_size, total_steps=1)
        self.exchange = Exchange(store, wire)
        share([self.learner], self.exchange)
        self.publish(0)

    def publish(self, step):
        self.exchange.publish(0, step, self.learner.step_frame(step))
        self.exchange.published(0, step).result()

    def request(self, spans, step=0, task=1, raw=True):
        part = {
            "model": self.exchange.requests.models[0],
            "weights": f"{self.exchange.session}/weights/0-{step}",
            "spans": spans,
        }
        return json.dumps(
            self.exchange.requests.compute(task, [], raw=raw) | {"parts": [part], "deadline": 300}
        ).encode()

    def batch(self, step=0):
        data, rows = self.learner.kit.data.train, self.learner.batches[step]
        return take(data.inputs, rows, pixels=True), take(data.targets, rows)

    def gradients(self, body):
        (partial,) = unpack_partials(self.exchange.fetch(protocol.from_response(body)))
        return [tensor.float() * scale for tensor, scale in zip(partial.tensors, partial.scales, strict=True)]
