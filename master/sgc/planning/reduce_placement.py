"""This module chooses who sums the partial gradients, and through which store they pass.

Each option that the user left open is simulated.
Under the objective `cost`, the cheapest wins. Under `time`, the cheapest within a quarter of the fastest time wins.
"""

from dataclasses import replace
from typing import NamedTuple

from sgc.coding.specs import Spec
from sgc.estimates.latency.call_latency import Latencies
from sgc.estimates.workload import Decoding, Workload
from sgc.planning.modes import mode_of
from sgc.planning.simulation import FORECAST_JOBS, forecast, measure
from sgc.results import Candidate

_AS_FAST = 1.25


class _Route(NamedTuple):
    workload: Workload
    guess: Candidate

    def __str__(self) -> str:
        cost_per_step = self.guess.cost_usd / self.workload.expected_steps
        return f"{self.guess.seconds_per_job:.3g} s and ${cost_per_step:.2g}"


def decodings(workload: Workload) -> tuple[Decoding, ...]:
    """Return the ways of decoding to consider. If the bandwidth is unknown, the master sums."""
    if workload.decode != "auto":
        return (workload.decode,)
    if workload.bandwidth_mbps:
        return ("master", "fleet")
    return ("master",)


def choose_route(spec: Spec, workload: Workload, latencies: Latencies) -> tuple[Workload, list[str]]:
    """Return the workload with every option decided, and the reason for each choice."""
    options = _options(spec, workload)
    if len(options) == 1:
        return options[0], []
    ways = [_Route(option, forecast(spec, option, latencies)) for option in options]
    best = _best(ways)
    reasons = []
    chosen = best.workload
    others = [way for way in ways if way.workload.decode != chosen.decode]
    if others:
        other = _best(others)
        reasons.append(
            f"Decode: {chosen.decode}, because it is {_advantage(best, other)}. "
            f"Simulated over {chosen.bandwidth_text}, a step takes {best}. "
            f"With --decode {other.workload.decode}, it takes {other}."
        )
    if chosen.through_efs and workload.through_efs is None:
        (other,) = (way for way in ways if way is not best and way.workload.decode == chosen.decode)
        reasons.append(
            f"Store: EFS, because it is {_advantage(best, other)}. "
            f"A simulated step takes {best}. With S3, it takes {other}."
        )
    return chosen, reasons


def measure_routed(spec: Spec, workload: Workload, latencies: Latencies) -> Candidate:
    return measure(spec, choose_route(spec, workload, latencies)[0], latencies)


def forecast_routed(spec: Spec, workload: Workload, latencies: Latencies, least_jobs: int = FORECAST_JOBS) -> Candidate:
    routes = [_Route(option, forecast(spec, option, latencies, least_jobs)) for option in _options(spec, workload)]
    return _best(routes).guess


def _options(spec: Spec, workload: Workload) -> list[Workload]:
    stores = (False, True) if workload.through_efs is None else (workload.through_efs,)
    options = [
        replace(workload, decode=decoding, through_efs=efs) for decoding in decodings(workload) for efs in stores
    ]
    return mode_of(spec).routes(options)


def _best(ways: list[_Route]) -> _Route:
    if ways[0].workload.objective == "time":
        fastest = min(way.guess.seconds_per_job for way in ways)
        ways = [way for way in ways if way.guess.seconds_per_job <= _AS_FAST * fastest]
    return min(ways, key=lambda way: (way.guess.cost_usd, way.guess.seconds_per_job))


def _advantage(best: _Route, other: _Route) -> str:
    if best.guess.cost_usd >= other.guess.cost_usd:
        return "faster"
    if best.guess.seconds_per_job < other.guess.seconds_per_job:
        return "faster and cheaper"
    if best.workload.objective == "cost":
        return "cheaper"
    return "cheaper, and slower by less than a quarter"
