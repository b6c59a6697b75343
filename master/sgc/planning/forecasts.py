"""This module predicts the time and the cost per job of a scheme, by simulating as much of the run as is needed."""

from sgc.coding.specs import Spec
from sgc.estimates.latency.call_latency import Latencies
from sgc.estimates.workload import Objective, Workload
from sgc.planning.simulation import simulate
from sgc.planning.totals import master_second_usd
from sgc.results import Candidate

MAX_SIMULATED_JOBS = 1000
FORECAST_JOBS = 24


def measure(spec: Spec, workload: Workload, latencies: Latencies, most_jobs: int = MAX_SIMULATED_JOBS) -> Candidate:
    """Simulate at most `most_jobs` jobs and scale the result up.

    `solo` is simulated in full, because it has few segments unless their length is fixed.
    """
    most_jobs = spec.steps_to_simulate(most_jobs, workload.jobs)
    whole = workload.jobs <= most_jobs
    run = simulate(spec, workload if whole else workload.cut_to(most_jobs), latencies)
    cost_usd = run.cost_usd + run.seconds * master_second_usd(workload)
    return Candidate(
        scheme=run.scheme,
        seconds_per_job=run.seconds / run.jobs,
        cost_usd=cost_usd * (1 if whole else workload.expected_steps / run.jobs),
        invocation_seconds_per_job=run.invocation_seconds / run.jobs,
        load=run.load,
        decode=run.decode,
    )


def forecast(spec: Spec, workload: Workload, latencies: Latencies, least_jobs: int = FORECAST_JOBS) -> Candidate:
    """Predict quickly, from the first few jobs. It simulates enough jobs to fill the workers, if the models can."""
    return measure(spec, workload, latencies, max(least_jobs, min(workload.models, 2 * workload.workers)))


def score(candidate: Candidate, objective: Objective) -> tuple[float, float]:
    """Return a sort key, in which less is better. The other measure breaks ties."""
    seconds = candidate.seconds_per_job
    cost = candidate.cost_usd
    if objective == "time":
        return (seconds, cost)
    return (cost, seconds)
