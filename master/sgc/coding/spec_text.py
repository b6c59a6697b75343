"""This module splits the text of `--scheme` into a name and parameters."""

import re
from collections.abc import Collection, Iterator
from contextlib import suppress
from typing import Any, NamedTuple

from sgc.errors import InputError
from sgc.messages import Setting, suggestion

KEYS = {
    "uncoded": ("n",),
    "gc": ("s", "n"),
    "sr-sgc": ("B", "W", "lambda", "n"),
    "m-sgc": ("B", "W", "lambda", "n"),
    "hedged": ("shards", "copies", "quantile", "n"),
    "solo": ("steps", "n"),
}
_OWN = re.compile(r"(<[\w ]+>|[^<].*?:[^\W\d][\w.]*)(?::(.*))?", re.DOTALL)
_WORDS = {"true": True, "false": False, "none": None}


class SchemeText(NamedTuple):
    name: str
    """This is a built-in scheme, FILE.py:NAME, package.module:NAME, or the handle of a Python object."""
    given: dict[str, Any]

    @property
    def is_own(self) -> bool:
        return self.name not in KEYS


def own_name(text: str | None) -> str | None:
    """Return the part of the text that names the user's own scheme, if there is one."""
    found = _OWN.fullmatch(text or "")
    if found is None or (text or "").partition(":")[0].strip().lower() in (*KEYS, "auto"):
        return None
    return found[1]


def split(text: str) -> SchemeText:
    own = own_name(text)
    if own:
        listed = text.removeprefix(own).removeprefix(":")
        return SchemeText(own, {key: _value_of(value) for key, value in entries("scheme", text, listed, None)})

    name, _, listed = text.partition(":")
    family = name.strip().lower()
    if family.endswith(".py"):
        raise InputError(Setting("scheme", text) + " names no class", remedy=f"add one, as in {name}:NAME")
    if family not in KEYS:
        raise InputError(Setting("scheme") + f": there is no scheme {name!r}", remedy=suggestion(name, [*KEYS, "auto"]))
    given: dict[str, float] = {}
    for key, value in entries("scheme", text, listed, KEYS[family]):
        try:
            given[key] = float(value) if key == "quantile" else int(value)
        except ValueError:
            kind = "a number" if key == "quantile" else "a whole number"
            raise InputError(Setting("scheme", text) + f": {key} must be {kind}, not {value!r}") from None
    return SchemeText(family, given)


def entries(setting: str, text: str, listed: str, keys: Collection[str] | None) -> Iterator[tuple[str, str]]:
    """Yield the pairs of a list such as `B=1,W=2`, which is part of `text`. With no `keys`, any name will do."""
    spellings = {key.lower(): key for key in keys or ()}
    seen = set()
    for item in filter(str.strip, listed.split(",")):
        written, equals, value = (side.strip() for side in item.partition("="))
        key = written if keys is None else spellings.get(written.lower().replace("λ", "lambda"))
        if key is None:
            family = text.partition(":")[0].strip().lower()
            raise InputError(
                Setting(setting, family) + f" has no parameter {written!r}", remedy=suggestion(written, keys or ())
            )
        if keys is None and not (equals and key.isidentifier()):
            raise InputError(Setting(setting, text) + f": {item!r} must be NAME=VALUE, as in s=3")
        if key in seen:
            raise InputError(Setting(setting, text) + f": {key} is given twice", remedy="keep one")
        seen.add(key)
        yield key, value


def joined(name: str, parameters: dict[str, Any]) -> str:
    """Return the text that `split` reads back."""
    listed = ",".join(f"{key}={_text_of(value, is_own=name not in KEYS)}" for key, value in parameters.items())
    return f"{name}:{listed}" if listed else name


def is_plain(value: object) -> bool:
    """Tell whether a value of a parameter survives being written as text."""
    is_scalar = value is None or isinstance(value, int | float | str)
    return is_scalar and "," not in str(value) and _value_of(str(value).strip()) == value


def _text_of(value: object, *, is_own: bool) -> str:
    return str(value) if is_own else f"{value:.12g}"


def _value_of(text: str) -> object:
    for kind in (int, float):
        with suppress(ValueError):
            return kind(text)
    return _WORDS.get(text.lower(), text)
