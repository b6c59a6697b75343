"""Two scores can be compared if they are the same measure, of the same targets, on the same rows."""

import json
from collections.abc import Mapping
from typing import Any

DATA_SETTINGS = ("data", "target", "validation", "group", "time", "missing", "header")
"""These decide which rows a model is scored on, and what it predicts there."""
LOSS_SETTINGS = ("loss", "loss_args")


def comparison_key(settings: Mapping[str, Any], metric: str | None = None) -> str:
    """Return a text that is equal for all models whose values of this metric can be compared.

    Without a metric, it is equal for all models of one data set.
    """
    names = (*DATA_SETTINGS, *LOSS_SETTINGS) if metric == "loss" else DATA_SETTINGS
    return json.dumps([settings.get(name) for name in names], sort_keys=True)
