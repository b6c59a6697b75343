"""These functions check settings, and name the first one that is wrong."""

from collections.abc import Callable, Mapping
from typing import Any, TypeVar

from pydantic import BaseModel, ValidationError

from sgc.config.settings import FIELDS, MAX_MODELS, Trait, having
from sgc.errors import InputError
from sgc.messages import Text, shortened

_Checked = TypeVar("_Checked", bound=BaseModel)


def check(kind: type[_Checked], values: Mapping[str, Any], origin: Callable[[str], Text]) -> _Checked:
    """`origin` says where a setting was given."""
    try:
        return kind(**values)
    except ValidationError as errors:
        error = errors.errors()[0]
        problem = error["msg"].removeprefix("Value error, ").replace("Input should", "it must")
        name = str(error["loc"][0])
        if error["type"] == "string_type":
            problem = _what_it_takes(name)
        elif error["type"] == "invalid-json-value":
            problem = "it takes only numbers, text, booleans, None, lists and dicts"
        raise InputError(origin(name) + f" is {shortened(error['input'])}, but {problem}") from None


def _what_it_takes(name: str) -> str:
    """Many settings are stored as text, and take a name, a path or an object."""
    description = (FIELDS[name].description or "").partition(" Default")[0].rstrip(".")
    kinds = "a class, a function or text" if name in (*having(Trait.CODE), "metric") else "text"
    return f"it must be {kinds} ({description})"


def two_lengths(first: Text, second: Text) -> InputError:
    return InputError(first + " and " + second + " both say how long to train", remedy="give one")


def check_count(models: int) -> None:
    if models > MAX_MODELS:
        count = f"{models:,}" if models < 10**9 else "billions of"
        raise InputError(
            f"the sweep has {count} models and the limit is {MAX_MODELS}", remedy="split it into several runs"
        )
