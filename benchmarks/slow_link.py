"""This benchmark compares real runs through a loopback link of 100 Mbit/s with their simulation.

It runs both settings of `--decode`.
The link carries all that the master exchanges with Invoke and with S3 (moto). The real handler reaches S3
directly. Its responses are held back until the call has lasted as long as the latency model and the store's say.
"""

import json
import logging
import os
import tempfile
from contextlib import ExitStack, closing

import sgc
from benchmarks.common import show_agreement
from sgc.estimates.latency.store_latency import TransferTimes
from sgc.planning.plan_builder import make_plan
from sgc.sweeps.expansion import load_config
from tests.support.cloud import Cloud
from tests.support.endpoint import Endpoint
from tests.support.network import Lane, Relay
from tests.support.project import run_sgc
from tests.support.training import as_flags
from tests.support.workers import Sandbox

MBPS = 100
WORKERS = 8
HIDDEN = 340
PARAMETERS = 795 * HIDDEN + 10
"""As many as the paper's CNN has, at a cost that two cores can bear for eight workers."""
shared = {"workers": WORKERS, "models": 4, "batch_size": 128, "seconds_per_sample": 0.00055}
latencies = make_plan(load_config(None, shared).run).latencies
storage = TransferTimes(1)


def latency(request):
    if request["action"] not in ("compute", "sum"):
        return 0
    parts = request.get("parts", ())
    seconds = next(draws)
    seconds += latencies.slope * sum(stop - start for part in parts for start, stop, _ in part["spans"])
    terms = request.get("terms")
    if terms:
        seconds += storage.gather_seconds(len(terms), 4 * PARAMETERS * len(terms), WORKERS, 1)
    if terms or "slices" in parts[0]:
        seconds += storage.read_seconds(0, WORKERS) + storage.write_seconds(
            4 * PARAMETERS * max(1, len(parts)), WORKERS
        )
    return seconds


def compare(settings):
    flags = as_flags(settings | {"function": "function", "store": "s3://link", "model": "mlp", "config": "own.toml"})
    before = down.bytes
    real = json.loads(run_sgc("train", "--json", *flags, check=True).stdout)
    predicted = sgc.simulate(**settings, bandwidth=MBPS, parameters=PARAMETERS).seconds
    gradients = (down.bytes - before) / (4 * PARAMETERS * real["jobs"])
    print(f"{settings['decode']:6} {gradients:5.2f} gradients downloaded per step; ", end="")
    show_agreement(real, predicted, 0.15)


logging.disable(logging.WARNING)
with ExitStack() as stack:
    os.chdir(stack.enter_context(tempfile.TemporaryDirectory()))
    with open("own.toml", "w") as file:
        file.write(f"args = {{hidden = {HIDDEN}}}\n")
    cloud = stack.enter_context(Cloud())
    down = Lane(MBPS)
    up = Lane(MBPS)
    cloud.client("s3").create_bucket(Bucket="link")
    workers = [stack.enter_context(closing(Sandbox("s3://link", AWS_ENDPOINT_URL=cloud.url))) for _ in range(3)]
    endpoint = stack.enter_context(Endpoint(workers))
    endpoint.latency = latency
    for name, url in (("LAMBDA", endpoint.url), ("S3", cloud.url)):
        os.environ[f"AWS_ENDPOINT_URL_{name}"] = stack.enter_context(Relay(url, down, up)).url
    for scheme in os.environ.get("SCHEMES", "uncoded gc:s=1 m-sgc hedged:shards=2,copies=1").split():
        for decode in ("master", "fleet"):
            draws = latencies.draws()
            compare(shared | {"scheme": scheme, "decode": decode, "jobs": 240 if scheme.startswith("hedged") else 60})
