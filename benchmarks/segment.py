"""This benchmark times a warm segment against the same steps in a plain loop, on one thread each.

The segment counts from its request to its checkpoint.
"""

import statistics
import tempfile
import time
from pathlib import Path

import torch

from benchmarks.common import show
from benchmarks.plain import prepare
from sgc.fleets.local.processes import WorkerProcess
from sgc.fleets.rpc.responses import segment_results_of
from sgc.models.checks.profiling import time_steps
from sgc.sweeps.expansion import load_config
from sgc_worker.storage.folder_store import FolderStore
from sgc_worker.wire import protocol
from tests.support.workbench import SoloBench

BATCH_SIZE = 128
SEGMENTS = 8


def measure(name, steps, store):
    config = load_config(
        None, {"scheme": "solo", "model": name, "models": 1, "jobs": SEGMENTS * steps, "batch_size": BATCH_SIZE}
    )
    bench = SoloBench(FolderStore(store), config)
    worker = WorkerProcess(store)
    time_steps([bench.unit], try_layouts=True)
    step_time = bench.unit.step_time
    bench.unit.channels_last = step_time.channels_last
    take_steps, _ = prepare(name, BATCH_SIZE)
    key = None
    times = []
    for number in range(SEGMENTS):
        stop = (number + 1) * steps
        request = bench.request(number + 1, stop - steps, stop, key)
        started = time.perf_counter()
        (result,) = segment_results_of(protocol.from_response(worker.invoke(request)).header)
        key = result.key
        between = time.perf_counter()
        take_steps(steps)
        times.append((between - started, time.perf_counter() - between))
        assert result.progress.steps == stop
    worker.close()
    ours, plain = map(statistics.median, zip(*times[1:], strict=True))
    show(
        f"Segment of {steps} {name} steps{', channels last' * step_time.channels_last} / a plain loop", ours, plain, 0.9
    )


torch.set_num_threads(1)
for name, steps in (("mlp", 500), ("cnn", 50)):
    with tempfile.TemporaryDirectory() as folder:
        measure(name, steps, Path(folder))
