"""Two scores can be compared if they are the same measure, of the same targets, on the same rows."""

import json
from collections.abc import Mapping
from typing import Any

from sgc.config.settings import Trait, having


def comparison_key(settings: Mapping[str, Any], metric: str | None = None) -> str:
    """Return a text that is equal for all models whose values of this metric can be compared.

    Without a metric, it is equal for all models of one data set.
    """
    names = having(Trait.ROWS_SCORED | Trait.LOSS if metric == "loss" else Trait.ROWS_SCORED)
    return json.dumps([settings.get(name) for name in names], sort_keys=True)
