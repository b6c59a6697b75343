"""This module works out from prices how often an unfinished model's checkpoint is worth downloading."""

from dataclasses import replace

from sgc.estimates.cost.usage import Usage, dollars
from sgc.estimates.workload import Workload

_DOWNLOAD_COST_SHARE = 0.1
"""Downloading unfinished models may add this much to the cost of computing them."""
_DOWNLOAD_SECONDS = 30.0


def with_download_interval(workload: Workload) -> Workload:
    """Return the workload, with its scheduler told how often to download checkpoints."""
    second = dollars(Usage(invocation_seconds=1, leg_seconds=1), workload)
    if second:
        per_byte = dollars(Usage(bytes_to_master=1), workload) / second / _DOWNLOAD_COST_SHARE
    else:
        per_byte = 0.0
    at_once = workload.solo_workers
    segment_config = replace(
        workload.scheduler_config.segment_config,
        download_seconds=_DOWNLOAD_SECONDS,
        download_seconds_per_byte=max(per_byte, at_once * workload.seconds_per_byte),
    )
    return replace(workload, scheduler_config=replace(workload.scheduler_config, segment_config=segment_config))
