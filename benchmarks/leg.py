"""A warm leg, from its request to its stored state, against the same steps in a plain loop. One thread each."""

import json
import statistics
import tempfile
import time
from pathlib import Path

import torch

from benchmarks.common import show
from benchmarks.plain import prepare
from sgc.config.loading import load_config
from sgc.fleets.exchange import Exchange, handed_in
from sgc.fleets.processes import WorkerProcess
from sgc.models.lineup import Lineup
from sgc.planning.plans import make_plan
from sgc.scheduling.actions import Leg
from sgc.training.uploads import share_for_legs
from sgc_worker import protocol
from sgc_worker.stores import FolderStore

BATCH_SIZE, LEGS = 128, 8


def measure(name, steps, store):
    config = load_config(
        None, {"scheme": "solo", "model": name, "models": 1, "jobs": LEGS * steps, "batch_size": BATCH_SIZE}
    )
    lineup, exchange, worker = (
        Lineup(config, make_plan(config.run)),
        Exchange(FolderStore(store), "float32"),
        WorkerProcess(store),
    )
    layouts = [cost.channels_last for cost in lineup.costs(layouts=True)]
    share_for_legs(lineup.entrants(lineup.plan.courses, layouts), exchange)
    exchange.requests.solo, (take_steps, _), state, times = True, prepare(name, BATCH_SIZE), None, []
    for number in range(LEGS):
        request = exchange.requests.leg(
            number + 1, Leg(0, number * steps, (number + 1) * steps, 60, 0), state, raw=True
        )
        started = time.perf_counter()
        progress, state, _ = handed_in(protocol.from_response(worker.invoke(json.dumps(request).encode())).header)
        between = time.perf_counter()
        take_steps(steps)
        times.append((between - started, time.perf_counter() - between))
        assert progress.steps == request["stop"]
    worker.close()
    ours, plain = map(statistics.median, zip(*times[1:], strict=True))
    show(f"A leg of {steps} {name} steps{', channels last' * layouts[0]} / a plain loop", ours, plain, 0.9)


torch.set_num_threads(1)
for name, steps in (("mlp", 500), ("cnn", 50)):
    with tempfile.TemporaryDirectory() as folder:
        measure(name, steps, Path(folder))
