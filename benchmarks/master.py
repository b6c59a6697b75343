"""This benchmark measures the master's CPU and dispatch time for a round of 540 KB partial gradients.

Ours is a whole real run, with its scheduler, record, optimizer and checkpoints. The baseline only
invokes and adds. The endpoint times both dispatches, from the first call's arrival to the last's.
"""

import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
import urllib.request
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import boto3
import numpy as np
from botocore.config import Config

from benchmarks.common import show, time_a_job
from sgc_worker.models import cnn
from sgc_worker.wire import frames

SIZES = [parameter.numel() for parameter in cnn().parameters()]
ROUNDS = 14
WARM_UP_ROUNDS = 3


@contextmanager
def endpoint(workers):
    command = [sys.executable, "-m", "benchmarks.canned_endpoint", str(workers), json.dumps(SIZES)]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as server:
        url = os.environ["AWS_ENDPOINT_URL"] = f"http://127.0.0.1:{int(server.stdout.readline())}"
        yield lambda: statistics.median(json.load(urllib.request.urlopen(url))["spans"][WARM_UP_ROUNDS:])
        server.stdin.close()


def ours(workers):
    with endpoint(workers) as dispatch_seconds, tempfile.TemporaryDirectory() as store:
        settings = {"function": "function", "store": store, "wire": "float16", "scheme": "uncoded", "close": "paper"}
        settings["decode"] = "master"
        cpu = time_a_job(time.process_time, WARM_UP_ROUNDS, workers=workers, models=2, jobs=ROUNDS, **settings)
        return cpu, dispatch_seconds()


def boto3_on_threads(workers):
    with endpoint(workers) as dispatch_seconds, ThreadPoolExecutor(workers) as threads:
        client = boto3.client("lambda", config=Config(max_pool_connections=workers))

        def call(task):
            payload = json.dumps({"action": "compute", "session": "baseline", "task": task})
            return client.invoke(FunctionName="function", Payload=payload)["Payload"].read()

        readings = []
        for _ in range(ROUNDS):
            started = time.process_time()
            totals = [np.zeros(size, np.float32) for size in SIZES]
            for body in threads.map(call, range(workers)):
                for total, blob in zip(totals, frames.unpack(body).blobs, strict=True):
                    total += np.frombuffer(blob, np.float16)
            readings.append(time.process_time() - started)
        return statistics.median(readings[WARM_UP_ROUNDS:]), dispatch_seconds()


if __name__ == "__main__":
    turns = [(ours(256), ours(1024), boto3_on_threads(256)) for _ in range(3)]
    (cpu, dispatch), (wide_cpu, _), (base_cpu, base_dispatch) = np.median(turns, axis=0)
    show("Master CPU for 256 calls / boto3 on threads and NumPy", cpu, base_cpu, 0.5)
    show("Master CPU for 1,024 calls / for 256", wide_cpu, cpu, 4.5)
    show("Time to dispatch 256 calls / boto3 on threads", dispatch, base_dispatch, 0.5)
