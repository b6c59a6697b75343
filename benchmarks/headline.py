"""This benchmark times each way of running against plain PyTorch on the same job.

Lambda's figures are simulated totals.
"""

import sgc
from benchmarks.common import local_process, plain_process, recorded_trace
from sgc.fleets.local.processes import cores

JOBS = [(("cnn", 4, 50, 512), 32), (("mlp", 16, 1000, 128), 32), (("cnn", 256, 2000, 128), 256)]
MOST_MODELS_TO_RUN = 16
MOST_JOBS = 1000
"""More models are timed with two for each core, and scaled. So are more jobs, where batches are split."""


def on_lambda(job, trace):
    """The laptop has 100 Mbit/s. Of a long run, only the steps are scaled up."""
    for detach in (True, False):
        solo = sgc.simulate(scheme="solo", bandwidth=100, detach=detach, **job, **trace)
        place = "detached " if detach else "on Lambda"
        print(f"  solo   {place} {solo.total_seconds:9,.0f} s  ${solo.cost_usd:.3g}; its steps {solo.seconds:,.0f} s")
    share = min(1, MOST_JOBS / job["jobs"])
    for scheme in ("hedged", "m-sgc"):
        run = sgc.simulate(scheme=scheme, bandwidth=100, **job | {"jobs": round(share * job["jobs"])}, **trace)
        scaled = "" if share == 1 else f", scaled from {run.jobs} jobs"
        figures = f"{run.seconds / share + sum(run.overheads.values()):9,.0f} s  ${run.cost_usd / share:.3g}"
        print(f"  {scheme:6} on Lambda {figures}{scaled}; the {run.decode} reduces")


trace = recorded_trace()
for (model, models, steps, batch_size), workers in JOBS:
    print(f"{models} {model} models, {steps} steps of {batch_size}")
    timed = models if models <= MOST_MODELS_TO_RUN else 2 * cores()
    ways = [("joblib", plain_process), ("solo", local_process)]
    if timed == models:
        ways.append(("loop", plain_process))
    if models * steps <= MOST_JOBS:
        ways.append(("m-sgc", local_process))
    for way, run in ways:
        seconds = run(way, model, timed, steps, batch_size) * models / timed
        print(f"  {way:6} here      {seconds:9,.0f} s" + ("" if timed == models else f", scaled from {timed} models"))
    job = {"model": model, "models": models, "jobs": models * steps, "batch_size": batch_size, "workers": workers}
    on_lambda(job, trace)
