"""A setting that was given as a Python object holds a handle, such as `<Net>`. The object is kept apart."""

import itertools
import numbers
import os
import re
from collections.abc import Mapping
from typing import Any

CODE_SETTINGS = ("model", "loss", "optimizer", "schedule", "augment")
ROW_SETTINGS = ("group", "time")
"""Each of these names a column, or holds one value for each row. So a list of them is no sweep."""
OBJECT_SETTINGS = (*CODE_SETTINGS, "data", "init", "validation", *ROW_SETTINGS, "metric")


def is_handle(text: object) -> bool:
    return isinstance(text, str) and bool(re.fullmatch(r"<[\w ]+>", text))


def is_user_code(text: str | None) -> bool:
    return ":" in (text or "") or is_handle(text)


def name_in(handle: str) -> str:
    return handle[1:-1]


def handle_for(thing: object, objects: dict[str, object]) -> str:
    """Add the object to `objects`, and return its handle. The same objects in the same order get the same handles."""
    known = next((handle for handle, each in objects.items() if each is thing), None)
    if known:
        return known
    named = getattr(thing, "func", thing) if callable(thing) else None
    name = getattr(named, "__name__", None)
    name = re.sub(r"\W", "", name if isinstance(name, str) else type(thing).__name__)[:60] or "object"
    handles = (f"<{name} {number}>" if number > 1 else f"<{name}>" for number in itertools.count(1))
    handle = next(handle for handle in handles if handle not in objects)
    objects[handle] = thing
    return handle


def has_objects(settings: Mapping[str, Any]) -> bool:
    """Tell whether any setting holds a Python object. This does not import torch."""

    def holds_one(key: str, value: Any) -> bool:
        if key == "model" and isinstance(value, Mapping):
            return has_objects(value)
        if isinstance(value, list) and key not in ROW_SETTINGS:
            return any(holds_one(key, each) for each in value)
        if key == "validation" and isinstance(value, numbers.Number):
            return False
        return not (value is None or isinstance(value, str | os.PathLike))

    return any(holds_one(key, settings.get(key)) for key in OBJECT_SETTINGS)
