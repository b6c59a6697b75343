"""This benchmark sweeps 64 small networks.

It measures the time against plain PyTorch, and its bill with and without stacks.
"""

import os
import statistics
import tempfile
from contextlib import ExitStack, closing
from pathlib import Path

import numpy as np

from benchmarks import small_networks
from benchmarks.common import show, whole_process
from sgc.fleets.local.processes import WorkerProcess, cores
from tests.support.endpoint import Endpoint
from tests.support.training import as_flags

MODELS = 64
STEPS = 2000
ROWS = 5000
QUOTA = 10
REPEATS = 3


def write_data(folder):
    generator = np.random.default_rng(0)
    inputs = generator.standard_normal((ROWS, small_networks.INPUTS), np.float32)
    mixed = np.tanh(inputs @ generator.standard_normal((small_networks.INPUTS, 8)) / 3)
    targets = (mixed @ generator.standard_normal((8, small_networks.CLASSES))).argmax(1)
    np.savez(folder / "data.npz", x=inputs, y=targets)
    return folder / "data.npz"


def ours(data, environment=None, **settings):
    sweep = {"model": f"{small_networks.__file__}:network", "data": data, "models": MODELS, "steps": STEPS}
    sweep |= {"scheme": "solo", "batch_size": small_networks.BATCH_SIZE, "lr": small_networks.LEARNING_RATE}
    with tempfile.TemporaryDirectory() as folder:
        flags = as_flags(sweep | settings | {"out": Path(folder, "run")})
        return whole_process("sgc", "train", *flags, env=environment)


def plain(runner, data):
    return whole_process("benchmarks.small_networks", runner, data, MODELS, STEPS)


def compare_times(data):
    times = [(ours(data, fleet="local"), plain("loops", data), plain("vmap", data)) for _ in range(REPEATS)]
    stacked, loops, by_hand = map(statistics.median, zip(*times, strict=True))
    show("64 small networks of 2,000 steps / joblib on plain loops", stacked, loops, 0.3, "s")
    show("The same / a hand-written vmap loop on each core", stacked, by_hand, 1.3, "s")


def compare_bills(data, store):
    """Each handler has a core to itself, as on Lambda. A call is billed from when a handler takes it."""
    with ExitStack() as scope:
        workers = [scope.enter_context(closing(WorkerProcess(store))) for _ in range(cores())]
        endpoint = scope.enter_context(Endpoint(workers))

        def billed(**settings):
            endpoint.reset()
            endpoint.quota = QUOTA
            environment = os.environ | {"AWS_ENDPOINT_URL_LAMBDA": endpoint.url}
            ours(data, environment, function="function", store=store, yes=True, **settings)
            return endpoint.billed_seconds

        bills = [(billed(), billed(stack_models=1)) for _ in range(REPEATS)]
    stacked, alone = map(statistics.median, zip(*bills, strict=True))
    show("Its call-seconds with a quota of 10 / with --stack-models 1", stacked, alone, 0.333, "s")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        path = write_data(Path(scratch))
        compare_times(path)
        compare_bills(path, Path(scratch, "store"))
