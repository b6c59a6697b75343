"""The built-in `tabular` model has training defaults of its own. Whatever the user gives outranks them."""

from collections.abc import Mapping
from typing import Any

TABULAR = "tabular"
_SCHEDULE = {"schedule": "cosine", "warmup": 20}
_OPTIMIZER = {"optimizer": "adamw", "lr": 0.015, "weight_decay": 0.3}
"""The rate and the decay suit only this optimizer."""


def is_tabular(model: object) -> bool:
    return isinstance(model, str) and model.strip().lower() == TABULAR


def with_model_defaults(given: Mapping[str, Any]) -> dict[str, Any]:
    if not is_tabular(given.get("model")):
        return dict(given)
    defaults: dict[str, Any] = {}
    if "schedule" not in given:
        defaults |= _SCHEDULE
    if str(given.get("optimizer", "adamw")).lower() == "adamw":
        defaults |= _OPTIMIZER
    return {**defaults, **given}
