"""This benchmark times `tune` for 256 workers, on 40 rounds and on ten times as many, and for 256 models."""

import statistics
import time

from benchmarks.common import PAPER_SIZE, show, whole_process
from sgc.estimates.latency.call_latency import built_in_trace
from sgc.planning.plan_builder import make_plan
from sgc.planning.tuning.offline import tune
from sgc.sweeps.expansion import load_config


def seconds(rounds, code):
    run = load_config(None, PAPER_SIZE | {"jobs": rounds, "code": code}).run
    plan = make_plan(run, built_in_trace(256, 0, rounds))
    started = time.perf_counter()
    tune(plan.workload(), plan.latencies, "time")
    return time.perf_counter() - started


for code in ("groups", "cyclic"):
    short = statistics.median(seconds(40, code) for _ in range(5))
    show(f"Search of 40 rounds, {code} / the paper's 10 s", short, 10, 0.2, "s")
    show(f"Search of 400 rounds, {code} / of 40", seconds(400, code), short, 10, "s")

many = statistics.median(whole_process("sgc", "tune", "--bandwidth", 100, "--models", 256) for _ in range(3))
show("sgc tune --bandwidth 100 --models 256 / its target", many, 15, 1, "s")
