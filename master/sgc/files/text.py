"""Bytes to text, in the one place that all text input passes."""

import codecs
import re
from pathlib import Path

from sgc.errors import InputError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_BINARY = re.compile(r"[\x00-\x08]")


def read_text(path: Path, max_bytes: int, too_large: str) -> str:
    """The file's text with LF line ends. `too_large` is the remedy for a file past the limit."""
    try:
        if (size := path.stat().st_size) > max_bytes:
            raise InputError(f"{path} has {size / 2**20:,.0f} MiB and the limit is {max_bytes >> 20}; {too_large}")
        data = path.read_bytes()
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}; check the path") from None
    encoding = _encoding(data)
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        if not _BINARY.search(before := data[: error.start].decode(encoding, "replace")):
            # Which code page a file is in cannot be told from its bytes.
            line = before.count("\n") + 1
            raise InputError(f"{path}, line {line}: this is not {encoding.upper()} text; save it as UTF-8") from None
        text = before
    if _BINARY.search(text):
        raise InputError(f"{path} is not a text file; save it as plain text in UTF-8")
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")


def _encoding(data: bytes) -> str:
    for mark, name in _MARKS:
        if data.startswith(mark):
            return name
    even, odd = data[0:256:2], data[1:256:2]
    if odd.count(0) > len(odd) / 2 > even.count(0):
        return "utf-16-le"
    return "utf-16-be" if even.count(0) > len(even) / 2 > odd.count(0) else "utf-8"
