"""A `[search]` table gives a list or a range for each setting. `Points` draws from it at random."""

import itertools
import json
import math
import random
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, get_args

from sgc.config.settings import ModelSettings
from sgc.errors import InputError
from sgc.messages import suggestion

_TABLES = ("args", "loss_args")
_RANGE_KEYS = ("low", "high", "log")
_DIGITS = 3
_MOST_REDRAWS = 32
Space = Mapping[str, Any]
"""This maps each setting to its options. A key of a table is called `TABLE.KEY`."""
Point = dict[str, Any]


def read_space(search: Mapping[str, Any]) -> dict[str, Any]:
    """TOML reads `args.hidden` as a table in a table, and `"args.hidden"` as one name. Both are taken."""
    space: dict[str, Any] = {}
    for written, value in search.items():
        head, dot, inner = written.strip().partition(".")
        setting = head.lower().replace("-", "_")
        if setting not in ModelSettings.model_fields or (dot and setting not in _TABLES):
            known = suggestion(head, ModelSettings.model_fields)
            raise InputError(f"[search]: {written!r} is no setting of a model", remedy=known)
        found = {setting + dot + inner: value}
        if setting in _TABLES and not dot and isinstance(value, Mapping):
            found = {f"{setting}.{key}": each for key, each in value.items()}
        for name, options in found.items():
            if name in space:
                raise InputError(f"[search]: {name} is set twice", remedy="keep one")
            _check(name, options)
            space[name] = options
    return space


class Points:
    """This draws the points of one space. It repeats a point only once all of them have been drawn."""

    def __init__(self, space: Space, seed: int, earlier: Iterable[Point] = ()) -> None:
        self._space = space
        self._seed = seed
        self._choices = [_choices_of(name, options) for name, options in space.items()]
        self._size = math.prod(math.inf if each is None else _count(each) for each in self._choices)
        self._trial = 0
        self._taken: set[str] = set()
        for point in earlier:
            self.take(point)

    def is_new(self, point: Point) -> bool:
        return self._key(point) not in self._taken

    def take(self, point: Point) -> Point:
        """Count the point as the next trial's."""
        self._trial += 1
        self._taken.add(self._key(point))
        if len(self._taken) >= self._size:
            self._taken.clear()
        return point

    def draw(self) -> Point:
        candidates = itertools.chain(map(self._random_point, range(_MOST_REDRAWS)), self._points_in_order())
        return self.take(next(filter(self.is_new, candidates), self._random_point(0)))

    def _random_point(self, redraw: int) -> Point:
        return {
            name: random_value(name, options, self._seed, self._trial, redraw) for name, options in self._space.items()
        }

    def _points_in_order(self) -> Iterable[Point]:
        """Random draws seldom find the last few points of a finite space."""
        if math.isinf(self._size):
            return
        enough = len(self._taken) + 1
        for values in itertools.product(*(each[:enough] for each in self._choices if each)):
            yield dict(zip(self._space, values, strict=True))

    def _key(self, point: Point) -> str:
        return json.dumps([_plain(point.get(name)) for name in self._space], sort_keys=True)


def random_value(name: str, options: Any, seed: int, trial: int, redraw: int = 0) -> Any:
    """A value depends on the seed, the trial and its own name. So more trials, or more settings, keep the draws."""
    key = (seed, trial, tuple(name.split(".", 1)))
    share = random.Random(repr((*key, redraw) if redraw else key)).random()
    if isinstance(options, list):
        return options[int(share * len(options))]
    return _between(name, options, share)


def is_whole_range(name: str, limits: Mapping[str, Any]) -> bool:
    """Integer limits give integers, unless the setting takes fractions."""
    kind = ModelSettings.model_fields[name.partition(".")[0]].annotation
    return isinstance(limits["low"], int) and isinstance(limits["high"], int) and float not in (kind, *get_args(kind))


def rounded(value: float, limits: Mapping[str, Any]) -> float:
    """Round a value of a range to about three digits, so that it reads well."""
    low = limits["low"]
    high = limits["high"]
    if value and high > low:
        value = round(value, _DIGITS - 1 - math.floor(math.log10(min(abs(value), high - low))))
    inside: float = max(low, min(high, value))
    return inside


def distinct(options: Iterable[Any]) -> list[Any]:
    return list({json.dumps(_plain(option), sort_keys=True): option for option in options}.values())


def extremes(options: Any) -> list[Any]:
    """Return the values that a check of a setting's options must cover."""
    if isinstance(options, list):
        return options
    return [options["low"], options["high"]]


def _plain(value: Any) -> Any:
    """1 and 1.0 are one value."""
    return int(value) if isinstance(value, float) and value.is_integer() else value


def _count(choices: Sequence[Any]) -> int:
    """`len` fails on a very long range."""
    return choices.stop - choices.start if isinstance(choices, range) else len(choices)


def _choices_of(name: str, options: Any) -> Sequence[Any] | None:
    """Return every value that a setting can take, or None for a range of fractions."""
    if isinstance(options, list):
        return distinct(options)
    if is_whole_range(name, options):
        return range(options["low"], options["high"] + 1)
    if options["low"] == options["high"]:
        return [options["low"]]
    return None


def _check(name: str, options: Any) -> None:
    where = f"[search]: {name}"
    if isinstance(options, list) and options:
        return
    if not isinstance(options, Mapping):
        raise InputError(
            f"{where} is {options!r}", remedy="give a list of values, or {low = ..., high = ..., log = true}"
        )
    for key in options.keys() - _RANGE_KEYS:
        raise InputError(f"{where} has no key {key!r}", remedy=suggestion(key, _RANGE_KEYS))
    low = options.get("low")
    high = options.get("high")
    log = options.get("log", False)
    if not all(
        isinstance(each, int | float) and not isinstance(each, bool) and abs(each) < 1e300 for each in (low, high)
    ):
        raise InputError(f"{where} needs a number for both low and high")
    if options["low"] > options["high"]:
        raise InputError(f"{where} has low above high", remedy="swap them")
    if not isinstance(log, bool) or (log and options["low"] <= 0):
        raise InputError(f"{where}: log must be true or false, and true needs a low above 0")


def _between(name: str, limits: Mapping[str, Any], share: float) -> float:
    low = limits["low"]
    is_whole = is_whole_range(name, limits)
    top = limits["high"] + is_whole
    if limits.get("log"):
        value = low * (top / low) ** share
    else:
        value = low + (top - low) * share
    if not is_whole:
        return rounded(value, limits)
    inside: int = max(low, min(limits["high"], math.floor(value)))
    return inside
