"""A `FunctionCall` holds the Python objects of one `sgc.map` or `sgc.optimize`. No run folder holds them."""

import itertools
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from sgc.config.function_config import MAX_ITEMS
from sgc.errors import InputError
from sgc.messages import shortened

if TYPE_CHECKING:
    from sgc.functions.user_study import UserStudy

CALL = "<the call>"
"""A config has the call under this name among its objects."""


@dataclass(frozen=True)
class FunctionCall:
    function: str | Callable[..., Any]
    items: Sequence[tuple[Any, ...]] = ()
    """These are the arguments of each item of a map."""
    study: "UserStudy | None" = None
    catch: tuple[type[Exception], ...] | None = None


def collect(iterables: Sequence[Any]) -> list[tuple[Any, ...]]:
    """Return the arguments of each item, as the built-in `map` would pass them."""
    if not iterables:
        raise InputError("sgc.map has no items", remedy="give an iterable after the function")
    for iterable in iterables:
        if not (isinstance(iterable, Iterable) or hasattr(iterable, "__getitem__")):
            raise InputError(f"sgc.map needs iterables, and got {shortened(iterable)}", remedy="give a list of items")
    items = list(itertools.islice(zip(*iterables, strict=False), MAX_ITEMS + 1))
    if len(items) > MAX_ITEMS:
        raise InputError(f"the map has more than {MAX_ITEMS:,} items, which is the limit", remedy="put several in one")
    return items
