"""In this soak test of detached runs, half of all calls fail. Masters run out of time, die, come twice and come late.

The template's state machine runs in moto. Each run ends at the weights of one that was left alone, within its limit
and with nothing spare in the bucket, or else this fails.
"""

import os
import random
import signal
import sys
import tempfile
import time
from collections import Counter
from contextlib import ExitStack, chdir, closing, suppress

import sgc
from benchmarks.soak import SCHEMES, SEED, shorten_waits
from sgc.commands.attach import stop
from sgc.commands.pull import pull
from sgc.reporting.console import ConsoleReporter
from tests.support import policies
from tests.support.cloud import Cloud
from tests.support.detached import Stack, sweep
from tests.support.endpoint import FAULTS, Endpoint
from tests.support.master_function import MasterFunction
from tests.support.network import Relay
from tests.support.project import ROOT
from tests.support.training import weights_of
from tests.support.workers import Sandbox

FAULT_COUNT = int(os.environ.get("SOAK_KILLS", 30))
KINDS = {
    "kill": 5,
    "kill at the start": 1,
    "double": 2,
    "late": 1,
    "s3 503": 1,
    "s3 drop": 1,
    "hand-over": 3,
    "stop": 1,
}
LIMIT = 5.0
TIMEOUT_SECONDS = 25


def inject(kind, stack, relay, chance):
    function = stack.function
    answered = len(function.answers)
    called = len(function.events)
    with suppress(IndexError, ProcessLookupError):  # No master runs at this moment.
        if kind.startswith("kill"):
            function.signal(signal.SIGKILL)
        if kind == "kill at the start":
            stack.wait(lambda: any("error" not in event for event in function.events[called:]))
            time.sleep(chance.uniform(0, 2))
            function.signal(signal.SIGKILL)
        if kind == "late":
            late = function.signal(signal.SIGSTOP)
            stack.wait(lambda: not stack.record().has_a_master)
            function.double()
            time.sleep(chance.uniform(0.5, 4))
            late.signal_runtime(signal.SIGCONT)
    if kind == "double":
        function.double()
    elif kind.startswith("s3"):
        relay.fault = lambda head: kind.removeprefix("s3 ")
        time.sleep(chance.uniform(0.5, 3))
        relay.fault = lambda head: None
    elif kind == "hand-over":
        stack.wait(lambda: "drive" in function.answers[answered:])
    elif kind == "stop":
        stop("run", None, ConsoleReporter(quiet=True))
        sgc.resume("run", quiet=True, detach=True)


def soak(scheme, stack, relay):
    chance = random.Random(f"{SEED} {scheme}")
    calls = random.Random(SEED)
    started = time.monotonic()
    weights = [0.1 if each == "hang" else 1 for each in FAULTS]
    stack.endpoint.fault = lambda request: calls.choices(FAULTS, weights)[0] if calls.random() < 0.5 else None
    stack.function.prepare = shorten_waits
    settings = sweep(scheme=scheme, lr=0.01, models=3, workers=4, validation=0, steps=10**5)
    sgc.train(detach=True, call_timeout=4, max_cost=LIMIT, **settings)

    counts = Counter(chance.choices(list(KINDS), list(KINDS.values()), k=FAULT_COUNT))
    for kind in chance.sample(list(counts.elements()), FAULT_COUNT):
        stack.wait_for_steps(chance.randint(1, 10))
        inject(kind, stack, relay, chance)
    steps = max(model.steps for model in stop("run", None, ConsoleReporter(quiet=True)).models) + 10
    sgc.resume("run", quiet=True, detach=True, steps=steps)
    record = stack.wait_for_end()
    pull("run", None, None, everything=True)

    result = sgc.read("run")
    alone = sgc.train(**settings | {"fleet": "local", "out": "alone", "steps": steps})
    pairs = zip(weights_of(result), weights_of(alone), strict=True)
    distance = max((ours[name] - theirs[name]).abs().max().item() for ours, theirs in pairs for name in ours)
    spare = len(stack.stored("detached/attempts/")) - 3 * ("solo" in scheme)
    refused = policies.refused(policies.requests_to(stack.cloud, stack.endpoint))
    print(
        f"{scheme}, detached: {result.jobs} steps, {record.attempt} attempts, {len(stack.endpoint.requests)} calls, "
        f"{stack.function.answers.count('drive')} hand-overs, faults {dict(counts)}; "
        f"weights differ by {distance:.1g}, {spare} spare files, ${result.cost_usd:.3f} counted for a bill of "
        f"${stack.bill():.3f}; {time.monotonic() - started:.0f} s"
    )
    assert distance <= (0 if "solo" in scheme else 1e-4)
    assert spare == 0
    assert not refused
    assert stack.bill() <= result.cost_usd <= LIMIT


if __name__ == "__main__":
    sys.path.append(str(ROOT / "functions/master"))
    with ExitStack() as scope:
        cloud = scope.enter_context(Cloud())
        os.environ["AWS_ENDPOINT_URL"] = cloud.url
        cloud.outputs = cloud.deploy("sgc")
        store = cloud.outputs["Store"]
        workers = [scope.enter_context(closing(Sandbox(store, AWS_ACCESS_KEY_ID="worker"))) for _ in range(2)]
        endpoint = scope.enter_context(Endpoint(workers))
        relay = scope.enter_context(Relay(cloud.url))
        os.environ["AWS_ENDPOINT_URL_LAMBDA"] = endpoint.url
        for scheme in SCHEMES:
            endpoint.reset()
            cloud.calls.clear()
            with (
                tempfile.TemporaryDirectory() as folder,
                chdir(folder),
                MasterFunction(
                    cloud, endpoint.url, f"{folder}/master", seconds=TIMEOUT_SECONDS, s3=relay.url
                ) as function,
            ):
                soak(scheme, Stack(cloud, endpoint, function), relay)
