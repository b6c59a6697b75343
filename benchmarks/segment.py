"""This benchmark times a warm segment against the same steps in a plain loop, on one thread each.

The segment counts from its request to its checkpoint.
"""

import json
import statistics
import tempfile
import time
from dataclasses import replace
from pathlib import Path

import torch

from benchmarks.common import show
from benchmarks.plain import prepare
from sgc.fleets.local.processes import WorkerProcess
from sgc.fleets.store.run_store import RunStore, segment_results_of
from sgc.models.checks.profiling import step_times
from sgc.models.model_set import ModelSet
from sgc.models.sizing import size_models
from sgc.planning.plan_builder import make_plan
from sgc.scheduling.instructions import Segment, SegmentCall
from sgc.sweeps.expansion import load_config
from sgc.training.uploads import upload_for_segments
from sgc_worker.storage.folder_store import FolderStore
from sgc_worker.wire import protocol

BATCH_SIZE = 128
SEGMENTS = 8


def measure(name, steps, store):
    config = load_config(
        None, {"scheme": "solo", "model": name, "models": 1, "jobs": SEGMENTS * steps, "batch_size": BATCH_SIZE}
    )
    sized = size_models(ModelSet(config), make_plan(config.run), for_solo=True)
    run_store = RunStore(FolderStore(store), "float32")
    worker = WorkerProcess(store)
    (step_time,) = step_times(sized.definitions, sized.plan.model_plans, try_layouts=True)
    definition = replace(sized.definitions[0], channels_last=step_time.channels_last)
    upload_for_segments([definition], sized.plan.model_plans, run_store)
    run_store.requests.solo = True
    take_steps, _ = prepare(name, BATCH_SIZE)
    key = None
    times = []
    for number in range(SEGMENTS):
        segment = Segment(0, number * steps, (number + 1) * steps, 60, 0)
        request = run_store.requests.segment(number + 1, SegmentCall([segment]), [key], raw=True)
        started = time.perf_counter()
        (result,) = segment_results_of(protocol.from_response(worker.invoke(json.dumps(request).encode())).header)
        key = result.key
        between = time.perf_counter()
        take_steps(steps)
        times.append((between - started, time.perf_counter() - between))
        assert result.progress.steps == segment.stop
    worker.close()
    ours, plain = map(statistics.median, zip(*times[1:], strict=True))
    show(
        f"Segment of {steps} {name} steps{', channels last' * step_time.channels_last} / a plain loop", ours, plain, 0.9
    )


torch.set_num_threads(1)
for name, steps in (("mlp", 500), ("cnn", 50)):
    with tempfile.TemporaryDirectory() as folder:
        measure(name, steps, Path(folder))
