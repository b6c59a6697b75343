"""These pieces build the messages that users read.

A message names a setting through `Setting`, and never spells it out. So the same message can read `--batch-size 32`
on the command line and `batch_size=32` in Python, while the user's own text stays as it is.
"""

import datetime
import difflib
import re
from collections.abc import Callable, Iterable, Sequence

_MOST_CHOICES = 40

Say = Callable[[str], None]
"""This shows one line to the user."""


class Message:
    """A message is a sequence of plain text and settings. Join the parts with `+`."""

    def __init__(self, *parts: "Text") -> None:
        self._parts = [part for part in parts if part != ""]

    def spell(self, *, keywords: bool) -> str:
        """Return the text, with each setting as a Python keyword or as a flag."""
        return "".join(part if isinstance(part, str) else part.spell(keywords=keywords) for part in self._parts)

    def settings(self) -> list[str]:
        return [name for part in self._parts if isinstance(part, Message) for name in part.settings()]

    def __add__(self, other: "Text") -> "Message":
        return Message(self, other)

    def __radd__(self, other: str) -> "Message":
        return Message(other, self)

    def __str__(self) -> str:
        return self.spell(keywords=False)


Text = str | Message


class Setting(Message):
    """This part names a setting, and may give it a value."""

    def __init__(self, name: str, value: str | float | None = None) -> None:
        self.name = name
        self.value = value

    def spell(self, *, keywords: bool) -> str:
        if keywords:
            return self._as_keyword()
        return self._as_flag()

    def settings(self) -> list[str]:
        return [self.name]

    def _as_keyword(self) -> str:
        if self.value is None:
            return self.name
        if isinstance(self.value, str):
            return f'{self.name}="{self.value}"'
        return f"{self.name}={self.value}"

    def _as_flag(self) -> str:
        if self.value is None or self.value is True:
            return flag(self.name)
        if self.value is False:
            return flag(f"no_{self.name}")
        return f"{flag(self.name)} {self.value}"


def flag(name: str) -> str:
    """Return the flag of a setting. A table such as `args` has a flag that gives one entry."""
    singular = {"prices": "price", "args": "arg", "files": "file", "packages": "package"}.get(name, name)
    return "--" + singular.replace("_", "-")


def join(separator: str, parts: Iterable[Text]) -> Message:
    joined: list[Text] = []
    for part in parts:
        joined += [separator, part]
    return Message(*joined[1:])


def suggestion(word: str, known: Iterable[str]) -> str:
    """Return the end of a message about an unknown name: the nearest known name, or else the list of names."""
    names = list(known)
    shown = names[:_MOST_CHOICES]
    if len(names) > _MOST_CHOICES:
        shown.append("...")
    return did_you_mean(word, names) or "choose from " + ", ".join(shown)


def did_you_mean(word: str, known: Iterable[str]) -> str | None:
    """Return a question that offers the nearest known name, or None if no name is near."""
    lowered = {name.lower(): name for name in known}
    close = difflib.get_close_matches(word.lower(), lowered, n=1)
    if not close:
        return None
    return f"did you mean {lowered[close[0]]!r}?"


def shortened(value: object, most: int = 80) -> str:
    """Return a value as text for a message. An object that is not a plain value is shown by its type."""
    try:
        if _is_plain(value):
            text = repr(value)
        else:
            text = f"a {type(value).__name__}"
    except (ValueError, RecursionError):
        return "too large to show"
    if len(text) <= most:
        return text
    return f"{text[: most - 3]}..."


def _is_plain(value: object) -> bool:
    if isinstance(value, dict | list | tuple):
        return all(map(_is_plain, value.items() if isinstance(value, dict) else value))
    return value is None or isinstance(value, str | int | float | datetime.date | datetime.time)


def listed(names: Iterable[object], most: int = 8) -> str:
    return first_few([repr(str(name)) for name in names], most)


def first_few(items: Sequence[object], most: int) -> str:
    text = ", ".join(map(str, items[:most]))
    if len(items) > most:
        text += f" and {len(items) - most:,} more"
    return text


def counted(count: int, noun: str) -> str:
    plural = "" if count == 1 else "s"
    return f"{count:,} {noun}{plural}"


def in_bytes(size: float) -> str:
    if 0 < size < 5e5:
        return f"{-(-size // 1e3):.0f} kB"
    if size < 1e9:
        return f"{size / 1e6:,.0f} MB"
    return f"{size / 1e9:,.1f} GB"


def printable(text: str) -> str:
    """Escape users' text, so that it cannot control the terminal or break one line into two."""
    return re.sub(r"[\x00-\x1f\x7f-\x9f]", " ", text)


def printable_lines(text: str) -> str:
    """Escape the characters of a model's output that would control a terminal. Line ends and tabs stay."""
    plain = re.sub(r"\x1b\[[0-9;]*m", "", text)  # These only set colours.
    return re.sub(r"[\x00-\x08\x0b-\x1f\x7f-\x9f\ud800-\udfff]", lambda found: ascii(found[0])[1:-1], plain)
