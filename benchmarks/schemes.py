"""This benchmark simulates every scheme's time and cost. It tunes with seed 0, and runs with seed 1."""

import sgc
from benchmarks.common import PAPER_SIZE, recorded_trace

shared = PAPER_SIZE | {"jobs": 480, "wire": "float16", "seconds_per_sample": 0.00055} | recorded_trace()
bare = recorded_trace("bare-calls")


def table(title, schemes, **more):
    print(f"\n{title}")
    print("| Scheme | Seconds per job | With bare calls | Call seconds per job | From a laptop | From the VPC |")
    print("|---" + "|--:" * 5 + "|")
    for scheme in schemes:
        run, quick, inside = (
            sgc.simulate(scheme=scheme, seed=1, **shared | more | own) for own in ({}, bare, {"in_region": True})
        )
        name = run.scheme + " --decode fleet" * (run.decode == "fleet")
        times = f"{run.seconds / 480:.3f} | {quick.seconds / 480:.3f} | {run.invocation_seconds / 480:.0f}"
        print(f"| `{name}` | {times} | ${run.cost_usd:.2f} | ${inside.cost_usd:.2f} |")


def best(**more):
    return [candidate.scheme for candidate in sgc.tune(solo=False, **shared | more).candidates]


table("With the paper's parameters and rules", ["m-sgc", "sr-sgc", "gc", "uncoded"], close="paper", code="cyclic")
table("The same over 100 Mbit/s", ["m-sgc", "sr-sgc", "gc", "uncoded"], close="paper", code="cyclic", bandwidth=100)
table("The fastest of each scheme, on any number of workers", best())
table("The cheapest of each scheme", best(objective="cost"))
table("Time against cost", ["hedged:shards=16,copies=3", "hedged:shards=8,copies=2", "hedged:shards=4,copies=1"])
table("The fastest of each scheme over a 100 Mbit/s link", best(bandwidth=100), bandwidth=100)
