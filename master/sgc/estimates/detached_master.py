"""These are the limits and the prices of a master that runs as a Lambda function."""

from typing import NamedTuple

from sgc.estimates.cost.prices import Prices

MEMORY_MB = 3008
SCRATCH_MB = 10_240
TIMEOUT_SECONDS = 900
HAND_OVER_MARGIN_SECONDS = 45.0
"""A master starts to hand the run over at most this long before its timeout."""
BANDWIDTH_MBPS = 625.0
MOST_WORKERS = 768
"""A function may have 1,024 open files, and each call holds a socket."""
CHECKPOINT_SHARE = 0.1
"""Uploading checkpoints may take this share of the master's bandwidth."""
CHECKPOINT_SECONDS = 1.0

_SCRATCH_SHARE = 0.002
"""A gigabyte of /tmp costs less than this share of a gigabyte of memory."""
_TRANSITIONS_PER_CALL = 4


class DetachedMaster(NamedTuple):
    memory_mb: int = MEMORY_MB

    def second_usd(self, prices: Prices) -> float:
        return (self.memory_mb + _SCRATCH_SHARE * SCRATCH_MB) / 1024 * prices.lambda_gb_second

    def call_usd(self, prices: Prices) -> float:
        """Return the price of one call of the master, with the state machine's steps around it."""
        return prices.lambda_request + _TRANSITIONS_PER_CALL * prices.state_transition


def transfer_seconds(size_bytes: float) -> float:
    return size_bytes * 8e-6 / BANDWIDTH_MBPS
