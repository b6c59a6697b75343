"""This benchmark breaks the simulated ResNet-18 step down, and checks the simulation against a run on loopback.

Two cores cannot do the work of 64 workers in real time. So the run trains a small MLP, and each transfer takes as long
as the same part of a ResNet-18 would. The master, the HTTP calls and the workers' code are real.
Each call first waits for a latency from the built-in model. It computes for as long as a ResNet-18 would.
"""

import functools
import json
import math
import multiprocessing
import os
import statistics
import tempfile
import threading
import time
from collections import defaultdict
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack
from pathlib import Path
from unittest import mock

import sgc
from benchmarks.common import show, show_agreement
from sgc.estimates.latency.store_latency import TransferTimes, bytes_per_second
from sgc.planning.plan_builder import make_plan
from sgc.planning.simulation import simulate
from sgc.scheduling import config
from sgc.scheduling.events import Dispatched, Ended
from sgc.scheduling.instructions import Decode
from sgc.sweeps.expansion import load_config
from sgc_worker.runtime.service import Service
from sgc_worker.storage.folder_store import FolderStore
from sgc_worker.wire import protocol
from tests.support.endpoint import Endpoint

WORKERS = 64
RUNS = 3
STEPS = 10
TARGET_SECONDS = 4.1
PARAMETERS = 11_173_962
HIDDEN = 64
SCALE = PARAMETERS / (795 * HIDDEN + 10)
SETTINGS = {
    "scheme": "hedged:shards=64,copies=1",
    "workers": WORKERS,
    "models": 1,
    "batch_size": 4096,
    "seconds_per_sample": 0.008,
    "wire": "float16",
    "decode": "fleet",
}
SIMULATED = SETTINGS | {"parameters": PARAMETERS, "detach": True, "efs": False}


PROCESSES = multiprocessing.get_context("forkserver")
PROCESSES.set_forkserver_preload(["benchmarks.common", "sgc_worker.runtime.service", "tests.support.endpoint"])


class SlowStore(FolderStore):
    """This folder is as slow as S3. The transfers of one direction share the connection, one after another."""

    def __init__(self, root, seed, read_rate, write_rate):
        super().__init__(Path(root))
        self._latencies = TransferTimes(seed)
        self._rates = {"read": read_rate, "write": write_rate}
        self._free_at = {"read": 0.0, "write": 0.0}
        self._lock = threading.Lock()

    def read(self, key):
        self._wait_for_latency(self._latencies.read_seconds)
        return self._transfer("read", key, super().read(key))

    def read_range(self, key, start, stop):
        self._wait_for_latency(self._latencies.read_seconds)
        return self._transfer("read", key, super().read_range(key, start, stop))

    def write(self, key, data):
        self._wait_for_latency(self._latencies.write_seconds)
        super().write(key, self._transfer("write", key, data))

    def _wait_for_latency(self, draw):
        with self._lock:
            seconds = draw(0, 1)
        time.sleep(seconds)

    def _transfer(self, direction, key, data):
        if "/weights/" in key or "/results/" in key:
            with self._lock:
                starts_at = max(self._free_at[direction], time.monotonic())
                ends_at = starts_at + SCALE * len(data) / self._rates[direction]
                self._free_at[direction] = ends_at
            time.sleep(max(0.0, ends_at - time.monotonic()))
        return data


class WorkerStore(SlowStore):
    """A worker cannot store its partial gradient until a ResNet-18 would have computed it."""

    _computed_at = 0.0

    def read(self, key):
        data = super().read(key)
        if "/weights/" in key:
            self._computed_at = time.monotonic() + SETTINGS["seconds_per_sample"] * SETTINGS["batch_size"] / WORKERS
        return data

    def write(self, key, data):
        time.sleep(max(0.0, self._computed_at - time.monotonic()))
        super().write(key, data)


@functools.cache
def open_service(folder, seed):
    service = Service(folder, None, Path(folder, "copies"), has_terminal=True)
    rate = bytes_per_second(WORKERS, in_vpc=False)
    service.stores["store"] = WorkerStore(folder, seed, rate, rate)
    return service


def respond(folder, seed, payload):
    request = json.loads(payload)
    if request["action"] == "ping":
        worker = {"memory_mb": 2048, "room_bytes": 2**30, "disk_bytes": 2**30, "has_mount": False, "start_seconds": 0}
        return json.dumps(worker | {"protocol": protocol.VERSION}).encode()
    frame, _ = open_service(folder, seed).act(request, 1, time.monotonic(), math.inf)
    response = protocol.to_response(frame, raw=request["raw"])
    return response if request["raw"] else json.dumps(response).encode()


class Worker:
    """This is one function, with a process of its own."""

    def __init__(self, folder, seed):
        self._respond = functools.partial(respond, folder, seed)
        self.process = ProcessPoolExecutor(1, PROCESSES)
        self.invoke(b'{"action": "ping"}')

    def invoke(self, payload):
        return self.process.submit(self._respond, payload).result()


def train_through(url, folder):
    """The master has a detached master's bandwidth. It cuts a gradient into as many slices as that of a ResNet-18."""
    os.environ["AWS_ENDPOINT_URL"] = url
    os.chdir(folder)
    workload = make_plan(load_config(None, SIMULATED).run).workload()
    store = SlowStore(folder, 0, 1 / workload.seconds_per_byte, 1 / workload.uplink_seconds_per_byte)
    slices = workload.reduce_config.slices(workload.mean_size.gradient, WORKERS)
    with (
        mock.patch("sgc.fleets.aws.client.open_store", return_value=store),
        mock.patch.object(config.ReduceConfig, "slices", return_value=slices),
    ):
        own = {"model": "mlp", "args": {"hidden": HIDDEN}, "function": "function", "store": folder}
        run = sgc.train(quiet=True, steps=STEPS, **SETTINGS, **own)
    return {"scheme": run.scheme, "seconds": run.seconds}


def runs_on_loopback(latencies):
    draws = latencies.draws()

    def delay(request):
        return next(draws) if request["action"] in ("compute", "sum") else 0

    with ExitStack() as stack:
        folder = stack.enter_context(tempfile.TemporaryDirectory())
        workers = [Worker(folder, seed) for seed in range(1, WORKERS + 1)]
        for worker in workers:
            stack.enter_context(worker.process)
        master = stack.enter_context(ProcessPoolExecutor(1, PROCESSES))
        endpoint = stack.enter_context(Endpoint(workers))
        endpoint.delay = delay
        return [master.submit(train_through, endpoint.url, folder).result() for _ in range(RUNS)]


def note_times(times, scheduler, message):
    """Keep the time of each step's first call, last partial gradient, last reduced slice, and end."""
    if isinstance(message, Dispatched):
        times[message.tasks[0].jobs[0].step].setdefault("called", message.time)
    elif isinstance(message, Ended) and "decoded" not in times[message.task.jobs[0].step]:
        job = message.task.jobs[0]
        if message.task.slice:
            times[job.step]["reduced"] = message.time
        elif not job.decodable:
            times[job.step]["computed"] = message.time
    elif isinstance(message, Decode):
        times[message.job.step]["decoded"] = message.time


def show_breakdown(plan):
    times = defaultdict(dict)
    simulate(plan.spec, plan.workload(), plan.latencies, functools.partial(note_times, times))
    steps = [times[step] | {"began": times[step - 1]["decoded"]} for step in range(1, plan.jobs)]
    for part, start, end in (
        ("the master uploads the weights", "began", "called"),
        ("the gradient calls, until the last has ended", "called", "computed"),
        ("the reduce calls, from then until the last has ended", "computed", "reduced"),
        ("the master downloads the last slices", "reduced", "decoded"),
    ):
        print(f"  {part:56} {statistics.mean(step[end] - step[start] for step in steps):5.2f} s")


def main():
    runs = [sgc.simulate(seed=seed, **SIMULATED) for seed in range(3)]
    seconds = statistics.median(run.seconds / run.jobs for run in runs)
    show("a simulated ResNet-18 step / eight laptop cores", seconds, TARGET_SECONDS, 1, "s")
    plan = make_plan(load_config(None, SIMULATED).run)
    show_breakdown(plan)

    predicted = sgc.simulate(steps=STEPS, **SIMULATED).seconds
    real = sorted(runs_on_loopback(plan.latencies), key=lambda run: run["seconds"])
    show_agreement(real[RUNS // 2], predicted, 0.15)


if __name__ == "__main__":
    main()
