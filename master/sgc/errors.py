"""The errors that reach users. Each message is one line that names the cause and the remedy."""

import datetime
import difflib
from collections.abc import Iterable


class SgcError(Exception):
    exit_code = 1


class InputError(SgcError):
    """Something that the user gave is wrong. No work was started."""

    exit_code = 2


class RunError(SgcError):
    """The run could not go on."""


class Interrupted(SgcError):
    """Ctrl-C or SIGTERM stopped the run, and it was saved."""

    exit_code = 130


def explained(error: BaseException) -> str:
    """The error's text, with the remedy if it is a full disk."""
    return f"{error}; free some disk space" if "No space left" in str(error) else str(error)


def suggestion(word: str, known: Iterable[str]) -> str:
    """The end of a message about an unknown name: the nearest known one, or else the list."""
    names = list(known)
    lowered = {name.lower(): name for name in names}
    if close := difflib.get_close_matches(word.lower(), lowered, n=1):
        return f"did you mean {lowered[close[0]]!r}?"
    return "choose from " + ", ".join(names[:40]) + (", ..." if len(names) > 40 else "")


def shortened(value: object, most: int = 80) -> str:
    """Plain values as they are written. Any other object goes by its type."""
    try:
        text = repr(value) if _is_plain(value) else f"a {type(value).__name__}"
    except (ValueError, RecursionError):
        return "too large to show"
    return text if len(text) <= most else f"{text[: most - 3]}..."


def _is_plain(value: object) -> bool:
    if isinstance(value, dict | list | tuple):
        return all(map(_is_plain, value.items() if isinstance(value, dict) else value))
    return value is None or isinstance(value, str | int | float | datetime.date | datetime.time)


def listed(names: Iterable[object], most: int = 8) -> str:
    shown = [repr(str(name)) for name in names]
    return ", ".join(shown[:most]) + (f" and {len(shown) - most:,} more" if len(shown) > most else "")


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"
