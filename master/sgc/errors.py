"""The errors that reach users. Each message is one line that names the cause and the remedy."""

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
    try:
        text = repr(value)
    except (ValueError, RecursionError):
        return "too large to show"
    return text if len(text) <= most else f"{text[: most - 3]}..."


def listed(names: Iterable[object], most: int = 8) -> str:
    shown = [repr(str(name)) for name in names]
    return ", ".join(shown[:most]) + (f" and {len(shown) - most:,} more" if len(shown) > most else "")


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"
