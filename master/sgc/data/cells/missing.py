"""These are the spellings that may stand for a missing value."""

import re
from collections.abc import Collection

SPELLINGS = frozenset(
    ("", "?", "na", "n/a", "n.a.", "nan", "nat", "null", "<na>", "\\n", "#n/a", "#div/0!", "#value!", "#ref!", "#num!")
) | {"#name?", "#null!"}

AMONG_NUMBERS = SPELLINGS | {"none", "nil", "missing", "unknown", "-", "--", "\u2013", "\u2014", ".", ".."}
AMONG_NUMBERS |= {sign + word for sign in ("", "+", "-") for word in ("inf", "infinity", "∞", "nan")}
"""These mean a missing value only among numbers and dates. Elsewhere they may be real categories or labels."""

_NAMES = ("Na", "Nan", "Nat")
"""No program writes a missing value like this, and sodium and some people are called so."""

_SHORT_CODE = re.compile(r"[A-Z][A-Z0-9]{1,4}")
_YES_OR_NO = {"YES", "NO", "TRUE", "FALSE", "ON", "OFF"}


def is_missing(word: str) -> bool:
    return word.lower() in SPELLINGS


def missing_among(words: Collection[str]) -> set[str]:
    """Return those of a column's distinct words that mean a missing value.

    Among short codes in capitals, such as EU and APAC, NA is one more code.
    """
    found = {word for word in words if is_missing(word) and word not in _NAMES}
    if "NA" in found:
        others = {word for word in words if word not in found}
        if others - _YES_OR_NO and all(map(_SHORT_CODE.fullmatch, others)):
            found.remove("NA")
    return found
