"""`checked_search` checks one point of the grid, with all that a search can draw for it."""

import math
from collections.abc import Callable
from typing import Any

from sgc.config import search
from sgc.config.checking import check, two_lengths
from sgc.config.handles import ROW_SETTINGS
from sgc.config.settings import LENGTH_SETTINGS, ModelSettings, RunSettings
from sgc.config.sweep import Search, prepared_values, with_values
from sgc.errors import InputError
from sgc.messages import Setting, Text, listed

_MOST_PREPARED_CHOICES = 128
Values = dict[str, Any]


def checked_search(run: RunSettings, point: Values, space: Values, origin: Callable[[str], Text]) -> Search:
    base = check(ModelSettings, point, origin).model_dump(exclude_unset=True)
    for name, options in space.items():
        is_range = not isinstance(options, list)
        for value in search.extremes(options):
            if is_range and run.sampler == "random":  # A limit itself may be out of bounds, and is seldom drawn.
                value = search.random_value(name, options, run.seed, 0)
            check(ModelSettings, with_values(base, {name: value}), lambda key: f"[search]: a draw of {key}")

    def origin_of(key: str) -> Text:
        return f"[search]: a draw of {key}" if key in space else origin(key)

    given = {name for name, value in (base | space | {"jobs": run.jobs}).items() if value}
    lengths = [origin_of(key) for key in LENGTH_SETTINGS if key in given]
    if len(lengths) > 1:
        raise two_lengths(lengths[0], lengths[1])
    _check_split(run, base | space)
    if run.sampler == "tpe":
        _check_prepared(prepared_values(space))
    return Search(base=base, space=space)


def _check_prepared(space: Values) -> None:
    """TPE draws as the run goes, so each choice of data and code is prepared before it starts."""
    for name, options in space.items():
        if not isinstance(options, list):
            raise InputError(
                Setting("sampler", "tpe")
                + f" cannot search a range of {name}, because each value prepares the data anew",
                remedy="give a list",
            )
    choices = math.prod(map(len, space.values()))
    if choices > _MOST_PREPARED_CHOICES:
        raise InputError(
            Setting("sampler", "tpe") + f" would prepare {choices:,} choices of {listed(space)}, "
            f"and the limit is {_MOST_PREPARED_CHOICES}",
            remedy="shorten those lists",
        )


def _check_split(run: RunSettings, values: Values) -> None:
    validation = values.get("validation")
    if run.folds and validation is not None:
        raise InputError(
            Setting("folds") + " and " + Setting("validation") + " both say which rows to validate on",
            remedy="give one",
        )
    for key in ROW_SETTINGS:
        if values.get(key) and isinstance(validation, str):
            raise InputError(
                Setting(key) + " divides the rows, and " + Setting("validation") + " gives rows of its own",
                remedy="give one",
            )
