"""This benchmark trains over HTTP against the real handler, whose responses are delayed as the trace says."""

import json
import os
import tempfile
from pathlib import Path

import sgc
from benchmarks.common import recorded_trace, show_agreement
from sgc.estimates.latency.store_latency import TransferTimes
from sgc.fleets.local.processes import WorkerProcess
from sgc.planning.plan_builder import make_plan
from sgc.sweeps.expansion import load_config
from tests.support.endpoint import Endpoint
from tests.support.project import run_sgc
from tests.support.training import as_flags, code, make_data

WORKERS = 32
SEGMENTS_AT_ONCE = 8
shared = {"workers": WORKERS, "models": 4, "batch_size": 512, **recorded_trace()}
latencies = make_plan(load_config(None, shared).run).latencies


storage = TransferTimes(1)


def latency(request):
    """Calls take the trace's cells in the order in which they were made. A segment also pays for S3."""
    if "task" not in request:
        return 0
    round_number, worker = divmod(request["task"] - 1, WORKERS)
    seconds = latencies.row(round_number)[worker]
    if request["action"] == "segment":
        return (
            seconds
            + storage.write_seconds(1000, 1)
            + (storage.read_seconds(1000, 1) if request["checkpoints"][0] else 0)
        )
    return seconds + latencies.slope * sum(
        stop - start for part in request["parts"] for start, stop, _ in part["spans"]
    )


def compare(settings, own, tolerance):
    flags = as_flags(settings | own | {"function": "function", "store": "store", "data": make_data()})
    real = json.loads(run_sgc("train", "--json", *flags, check=True).stdout)
    show_agreement(real, sgc.simulate(**settings).seconds, tolerance)


with tempfile.TemporaryDirectory() as folder:
    os.chdir(folder)
    workers = [WorkerProcess(Path(folder, "store")) for _ in range(SEGMENTS_AT_ONCE)]
    for worker in workers:
        worker.invoke(b'{"action": "ping"}')
    with Endpoint(workers) as endpoint:
        endpoint.latency = latency
        os.environ["AWS_ENDPOINT_URL"] = endpoint.url
        for scheme in ("uncoded", "gc", "sr-sgc", "m-sgc", "hedged"):
            compare(
                shared | {"scheme": scheme, "jobs": 112 if scheme == "hedged" else 28}, {"model": code("plain")}, 0.15
            )
        # Segments are sized by the worker's own clock, so this model really takes the CNN's time, asleep.
        # A stack would sleep once for all its models, whereas the CNN is never stacked.
        endpoint.latency = lambda request: 0
        endpoint.delay = latency
        sweep = {"scheme": "solo", "workers": SEGMENTS_AT_ONCE, "models": 12, "jobs": 12 * 600, "batch_size": 128}
        compare(shared | sweep, {"model": code("AsSlowAsTheCnn"), "validation": 0, "stack_models": 1}, 0.1)
    for worker in workers:
        worker.close()
