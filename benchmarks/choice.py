"""This benchmark simulates which is fastest, by a step's cost and the number of models.

It compares this machine, `solo` and a split step.
"""

import sgc
from benchmarks.common import recorded_trace

STEP_SECONDS = (0.01, 0.1, 1, 10, 100)
MODELS = (1, 4, 32, 256)
STEPS = 1000
BATCH = 4096
LAPTOP_IN_WORKERS = 8 * 1.5
"""Eight cores that are always busy, each half as fast again as a worker."""


def rounded(value):
    return f"{float(f'{value:.2g}'):,g}"


def duration(seconds):
    for size, unit in ((3600, "h"), (60, "min")):
        if seconds >= 2 * size:
            return f"{rounded(seconds / size)} {unit}"
    return f"{rounded(seconds)} s"


def cell(step_seconds, models, trace):
    job = {"workers": 256, "models": models, "batch_size": BATCH, "bandwidth": 100, **trace}
    job["seconds_per_sample"] = step_seconds / BATCH
    jobs = STEPS * models
    solo = sgc.simulate(scheme="solo", jobs=jobs, **job)
    shards = [2**power for power in range(9) if 2**power * models <= 4 * 256]
    tried = [f"hedged:shards={each},copies={copies}" for each in shards for copies in (1, 2) if copies * each <= 256]
    runs = [sgc.simulate(scheme=scheme, jobs=max(40, 4 * models), **job) for scheme in tried]
    split = min(runs, key=lambda run: run.seconds)
    ways = [
        (step_seconds * jobs / LAPTOP_IN_WORKERS, "local", ""),
        (solo.seconds, "`solo`", f", ${rounded(solo.cost_usd)}"),
        (split.seconds * jobs / split.jobs, "`hedged`", f", ${rounded(split.cost_usd * jobs / split.jobs)}"),
    ]
    seconds, way, cost = min(ways)
    return f"**{way}** {duration(seconds)}{cost}"


for title, trace in (("The built-in model", {}), ("Bare calls", recorded_trace("bare-calls"))):
    print(f"\n{title}\n| A step on one worker | " + " | ".join(map(str, MODELS)) + " |\n" + "|---" * 5 + "|")
    for step_seconds in STEP_SECONDS:
        print(f"| {step_seconds:g} s | " + " | ".join(cell(step_seconds, each, trace) for each in MODELS) + " |")
