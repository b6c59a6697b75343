"""From prices to the seconds in which a scheduler reckons legs."""

from dataclasses import replace

from sgc.estimates.cost import Usage, dollars
from sgc.estimates.workload import Workload

_KEEPING_SHARE = 0.1
"""Fetching unfinished models may add this much to the cost of computing them."""
_KEEP_SECONDS = 30.0


def paced(workload: Workload) -> Workload:
    """The workload, with its rules told how often to fetch states."""
    second = dollars(Usage(invocation_seconds=1, leg_seconds=1), workload)
    a_byte = dollars(Usage(bytes_to_master=1), workload) / second / _KEEPING_SHARE if second else 0.0
    at_once = min(workload.workers, workload.models)
    pace = replace(
        workload.rules.pace,
        keep_seconds=_KEEP_SECONDS,
        keep_seconds_a_byte=max(a_byte, at_once * workload.seconds_per_byte),
    )
    return replace(workload, rules=replace(workload.rules, pace=pace))
