"""In this soak test, half of all calls fail, and the master is killed 100 times, under each of three schemes.

It ends each run at the weights of one that was left alone, with nothing in the store, or else it fails.
The seed fixes which faults come in which order. Where each lands depends on the machine.
"""

import json
import os
import random
import signal
import tempfile
import time
from collections import Counter
from contextlib import ExitStack, chdir, closing
from pathlib import Path

import pytest

import sgc
from sgc.fleets.aws import sharing
from sgc.fleets.rpc import retry
from sgc.runs.event_log import read_events
from sgc_worker.storage.factory import open_store
from tests.support.cloud import Cloud
from tests.support.endpoint import FAULTS, Endpoint, refusal, shorten_timeouts
from tests.support.masters import ERRORS, exit_code, master, training, wait_for
from tests.support.mishaps import unlucky
from tests.support.network import Relay
from tests.support.training import small_run, weights_of
from tests.support.workers import Sandbox

KILLS = int(os.environ.get("SOAK_KILLS", 100))
SEED = int(os.environ.get("SOAK_SEED", 0))
SCHEMES = ("m-sgc", "hedged", "solo:steps=2")
OTHER_FAULTS = (
    "calls drop",
    "calls fail",
    "s3 503",
    "s3 drop",
    "s3 0.2",
    "expired keys",
    "suspended",
    "ctrl-c",
    "worker",
)
BUDGET = 5.0
USD_PER_CALL_SECOND = 2 * 0.0000166667


def shorten_waits():
    shorten_timeouts(pytest.MonkeyPatch())
    retry._LONGEST_PAUSE_SECONDS = 0.5


class FaultInjector:
    def __init__(self, chance, endpoint, relay):
        self._chance = chance
        self._calls = random.Random(chance.random())
        self._endpoint = endpoint
        self.ongoing = None
        self.counts = Counter()
        self._key = 0
        self.slowest_exit = 0.0
        endpoint.fault = self._call
        relay.fault = self._request
        self.write_keys(2999)

    def write_keys(self, year):
        keys = {"AccessKeyId": f"key{self._key}", "SecretAccessKey": "x", "Expiration": f"{year}-01-01T00:00:00Z"}
        Path("keys.new").write_text(json.dumps({"Version": 1, **keys}))
        Path("keys.new").replace("keys.json")

    def inject(self, process):
        ongoing = self._chance.choice(OTHER_FAULTS)
        self.ongoing = ongoing
        self.counts[ongoing] += 1
        if ongoing == "ctrl-c":
            self.ongoing = self._chance.choice(["s3 hang", "s3 0.2"])
            started = time.monotonic()
            assert exit_code(process, signal.SIGINT, 10) == 130, ERRORS.read_text()[-2000:]
            self.slowest_exit = max(self.slowest_exit, time.monotonic() - started)
        elif ongoing == "worker":
            worker_fault = self._chance.choice(["killed", "exits", "sleeps", "in_c"])
            Path("mishaps", f"{worker_fault}-{self.counts[ongoing]}.due").touch()
        else:
            if ongoing == "expired keys":
                self.write_keys(2000)
                self._key += 1
            if ongoing == "suspended":
                os.kill(process.pid, signal.SIGSTOP)
            time.sleep(self._chance.uniform(0.5, 2))
            os.kill(process.pid, signal.SIGCONT)
            self.write_keys(2999)
        self.ongoing = None

    def _call(self, request):
        if self._endpoint.keys[-1] != f"key{self._key}":
            return refusal(403, "ExpiredTokenException")
        fault = {"calls drop": "drop", "calls fail": "function"}.get(self.ongoing)
        if not fault and self._calls.random() < 0.5:
            fault = self._calls.choices(FAULTS, [0.1 if each == "hang" else 1 for each in FAULTS])[0]
        self.counts["calls"] += 1
        self.counts["failed calls"] += bool(fault)
        return fault

    def _request(self, head):
        if f"Credential=key{self._key}/" not in head:
            return "expired"
        return {"s3 503": "503", "s3 drop": "drop", "s3 hang": "hang", "s3 0.2": 0.2}.get(self.ongoing)


def soak(scheme, endpoint, relay):
    chance = random.Random(f"{SEED} {scheme}")
    started = time.monotonic()
    endpoint.reset()
    faults = FaultInjector(chance, endpoint, relay)
    Path("config").write_text(f"[default]\ncredential_process = cat {Path('keys.json').absolute()}\n")
    environment = {name: value for name, value in os.environ.items() if "ACCESS_KEY" not in name} | {
        "AWS_CONFIG_FILE": str(Path("config").absolute()),
        "AWS_ENDPOINT_URL_LAMBDA": endpoint.url,
        "AWS_ENDPOINT_URL_S3": relay.url,
    }
    settings = small_run(scheme=scheme, optimizer="adam", lr=0.01, workers=4, models=3, **unlucky())
    there = {"fleet": "lambda", "function": "function", "store": "s3://soak", "out": "run", "jobs": 10**6}
    first = training(settings | there | {"call_timeout": 4, "max_cost": BUDGET, "checkpoint_seconds": 0.1})

    def attempt(*flags):
        arguments = ["resume", "run", *flags] if Path("run/config.json").exists() else first
        return master(arguments, environment=environment, prepare=shorten_waits)

    def wait_for_tasks(process, count):
        seen = len(endpoint.requests)
        wait_for(lambda: sum("task" in each for each in endpoint.requests[seen:]) >= count, process)

    while faults.counts["kills"] < KILLS:
        with attempt() as process:
            if chance.random() < 0.1:  # While it starts.
                time.sleep(chance.uniform(0, 1))
            else:
                wait_for_tasks(process, chance.randint(1, 40))
                if chance.random() < 0.5:
                    faults.inject(process)
                    if process.is_alive():
                        wait_for_tasks(process, chance.randint(10, 30))
            faults.counts["kills"] += process.is_alive()
    events = read_events(Path("run/events.jsonl"), "job", "leg")
    jobs = 3 * (max(event.get("stop", event.get("step")) for event in events) + 10)
    with attempt("--jobs", str(jobs)) as process:
        code = exit_code(process)
        said = ERRORS.read_text()
    assert code == 0, said[-2000:]
    assert "Traceback" not in said, said[-2000:]
    assert "never retrieved" not in said, said[-2000:]
    for unspent in Path("mishaps").glob("*.due"):
        unspent.unlink()
    result = json.loads(Path("run/result.json").read_text())
    alone = sgc.train(quiet=True, **settings | {"jobs": jobs})
    pairs = zip(weights_of(result), weights_of(alone), strict=True)
    distance = max((ours[name] - theirs[name]).abs().max().item() for ours, theirs in pairs for name in ours)
    # The list of runs that share the quota belongs to no run, and may name a killed master until the next run looks.
    left = [key for key, _ in open_store("s3://soak").sizes("runs/") if key != sharing.KEY]
    billed = endpoint.billed_seconds * USD_PER_CALL_SECOND
    counts = faults.counts
    others = [counts[each] for each in OTHER_FAULTS]
    print(
        f"{scheme}: {jobs} jobs, {counts['kills']} kills, {counts['failed calls']} of {counts['calls']} calls failed, "
        f"{sum(others)} other faults of {sum(map(bool, others))} kinds; "
        f"weights differ by {distance:.1g}, {len(left)} files left, ${result['cost_usd']:.3f} counted for "
        f"${billed:.4f} of handler time; Ctrl-C took {faults.slowest_exit:.1f} s at most; "
        f"{time.monotonic() - started:.0f} s"
    )
    assert distance <= (0 if "solo" in scheme else 1e-4)
    assert not left
    assert billed <= result["cost_usd"]


if __name__ == "__main__":
    with ExitStack() as stack:
        cloud = stack.enter_context(Cloud())
        os.environ["AWS_ENDPOINT_URL"] = cloud.url
        cloud.client("s3").create_bucket(Bucket="soak")
        workers = [stack.enter_context(closing(Sandbox("s3://soak"))) for _ in range(2)]
        endpoint = stack.enter_context(Endpoint(workers))
        relay = stack.enter_context(Relay(cloud.url))
        for scheme in SCHEMES:
            with tempfile.TemporaryDirectory() as folder, chdir(folder):
                soak(scheme, endpoint, relay)
