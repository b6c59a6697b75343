"""This benchmark times a warm handler call with fresh weights, from JSON in to bytes out, against the bare passes."""

import json
import os
import statistics
import tempfile
import time
from contextlib import redirect_stdout
from pathlib import Path

from torch.nn.functional import cross_entropy

from benchmarks.common import show
from sgc_worker.storage.folder_store import FolderStore
from tests.support.workbench import Workbench


def measure(samples, calls, store):
    from sgc.fleets.local.worker_main import invoke  # Its logger keeps the stdout that it first sees.

    bench = Workbench(FolderStore(store), samples)
    ours = []
    bare = []
    model = bench.trainer.model
    for step in range(1, calls):
        bench.publish(step)
        payload = bench.request([(0, samples, 1.0)], step)
        inputs, targets = bench.batch(step)
        started = time.perf_counter()
        body = invoke(payload)
        middle = time.perf_counter()
        model.zero_grad()
        cross_entropy(model(inputs), targets, reduction="sum").backward()
        bare.append(time.perf_counter() - middle)
        ours.append(middle - started)
        assert len(body) > 1_000_000
        bench.run_store.gradients.delete(json.loads(payload)["parts"][0]["weights"])
    bench.run_store.close()
    return statistics.median(ours), statistics.median(bare)


with tempfile.TemporaryDirectory() as folder, open(os.devnull, "w") as log:
    os.environ["SGC_STORE"] = folder
    for samples, calls, target in ((16, 300, 1.8), (256, 80, 1.1)):
        with redirect_stdout(log):
            times = measure(samples, calls, Path(folder))
        show(f"Handler at {samples} samples / forward and backward", *times, target)
