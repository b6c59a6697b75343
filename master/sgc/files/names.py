"""These functions normalise names and cells, and recognise the names of splits. They need no Arrow."""

import re
import unicodedata
from typing import Literal

_PLAINER = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\u2060")) | {0xA0: " ", 0x202F: " ", 0x2212: "-"}

SplitName = Literal["train", "validation", "test"]
VALIDATION_SPLITS: tuple[SplitName, ...] = ("validation", "test")
"""These are in order of preference, because a test split stays a fair test only if it has steered no choice."""
_WORDS: dict[SplitName, str] = {
    "train": "train|training|trn",
    "validation": "val|valid|validate|validation|dev|eval|evaluation|holdout|heldout",
    "test": "test|testing|tst",
}


def tidy(cell: str) -> str:
    if cell.isascii():
        return cell.strip()
    return unicodedata.normalize("NFC", cell.translate(_PLAINER)).strip()


def name_key(name: str) -> str:
    """Return a key that is equal for names that differ only in case, or in how their words are joined."""
    return re.sub(r"[\s_-]+", " ", tidy(name).casefold())


def words_of(name: str) -> list[str]:
    """Return the lower-case words of a name such as `customerID`, `X_train` or `Test Set 2`."""
    return [word.lower() for word in re.findall(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+|[0-9]+", name)]


def split_name_of(name: str) -> tuple[SplitName | None, str]:
    """Return the split that a name such as `X_train`, `valY` or `Test Set 2` means, and the name's other words."""
    words = words_of(name)
    for part, spellings in _WORDS.items():
        for index, word in enumerate(words):
            found = re.fullmatch(rf"([xy]?)(?:{spellings})([xy]?)(?:set|data)?", word)
            if found:
                return part, "".join([*words[:index], found[1], found[2], *words[index + 1 :]])
    return None, "".join(words)


def package_name(requirement: str) -> str:
    """Return the name in a requirement or in the path of a wheel, in the one spelling that pip compares."""
    if requirement.endswith(".whl"):
        requirement = requirement.rpartition("/")[2].partition("-")[0]
    name = re.split(r"[^\w.-]", requirement.strip())[0]
    return re.sub(r"[-_.]+", "-", name).lower()
