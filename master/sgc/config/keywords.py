"""Messages are written with flags. A caller in Python gets them with keywords."""

import re
from collections.abc import Iterator
from contextlib import contextmanager

from sgc.coding.specs import FAMILIES
from sgc.config.settings import FIELDS, choices
from sgc.errors import SgcError

_FLAG = re.compile(r"(?<![^\s(\[])--(no-)?([a-z]+(?:-[a-z]+)*)(?: ((?:[\w:=.-]|,(?=\w+=))*\w)(?=$|[\s,;.)]))?")
_WORDS: dict[str, tuple[str, ...]] = {
    "metric": (),
    "scheme": ("solo", "auto", *FAMILIES),
    "loss": ("mse", "cross-entropy", "binary-cross-entropy"),
}


def with_keywords(message: str) -> str:
    def keyword(found: re.Match[str]) -> str:
        negated, value = found[1], found[3] or ""
        if (key := "prices" if found[2] == "price" else found[2].replace("-", "_")) not in {*FIELDS, "config"}:
            return found[0]
        rest = f" {value}" if value else ""
        if negated or key == "yes":
            return f"{key}={not negated}{rest}"
        if re.fullmatch(r"-?[\d.]+(e-?\d+)?", value):
            return f"{key}={value}"
        words = _WORDS.get(key, choices(FIELDS[key].annotation) if key in FIELDS else ())
        return f'{key}="{value}"' if value.partition(":")[0] in words else key + rest

    return _FLAG.sub(keyword, message)


@contextmanager
def in_pythons_terms() -> Iterator[None]:
    try:
        yield
    except SgcError as error:
        error.args = (with_keywords(str(error)),)
        raise
