"""All text input is decoded here."""

import bz2
import codecs
import gzip
import io
import itertools
import lzma
import re
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

from sgc.activity import activity
from sgc.errors import InputError

PACKED_SUFFIXES = (".gz", ".bz2", ".xz")
_PACKINGS: dict[bytes, Any] = {rb"\x1f\x8b": gzip, rb"BZh\d1AY": bz2, rb"\xfd7zXZ": lzma}
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CODE_PAGE = "windows-1252"
_BINARY = [chr(code) for code in range(9)]
_FOREIGN_WORD = re.compile(r"\w{0,12}[^\x00-\x7f]+\w{0,12}")
_SEVERAL_BYTES_OF_UTF_8 = re.compile(r"[^\x00-\x7f\udc80-\udcff]")
_BLOCK_BYTES = 2**20


class Limit(NamedTuple):
    max_bytes: int
    remedy: str

    def check(self, path: Path, size: int) -> None:
        if size > self.max_bytes:
            raise InputError(f"{path} holds more than the limit of {self.max_bytes >> 20} MiB", remedy=self.remedy)


class TextFile:
    """A text file is checked from end to end when it is opened, and never held in memory. It may be compressed."""

    def __init__(self, path: Path, limit: Limit | None, *, code_page: bool = False) -> None:
        """With `code_page`, a file that has no trace of UTF-8 is taken for one of Windows, and `notes` says so."""
        self.path = path
        self._limit = limit
        self.notes: list[str] = []
        self._size = 0
        with self._bytes() as file:
            if limit:
                limit.check(path, path.stat().st_size)
            named = _encoding(file.read(256))
            self._encoding = named
        line = self._first_bad_line()
        if line and code_page and named == "utf-8" and not self._find(_SEVERAL_BYTES_OF_UTF_8):
            self._encoding = _CODE_PAGE
            if not self._first_bad_line():
                line = None
                word = self._find(_FOREIGN_WORD)[:30]
                self.notes.append(
                    f"{path.name} is not UTF-8, so it was read as Windows-1252 (cp1252). "
                    f"If {word!r} looks wrong, save it as UTF-8."
                )
        if line:
            raise InputError(f"{path}, line {line}: this is not {named.upper()} text", remedy="save it as UTF-8")

    def lines(self) -> Iterator[str]:
        """Yield the lines with LF line ends."""
        return itertools.chain.from_iterable(map(lines_of, self.blocks()))

    def blocks(self) -> Iterator[str]:
        """Yield the text in blocks of whole lines, with LF line ends."""
        with (
            self._bytes() as file,
            io.TextIOWrapper(file, self._encoding) as text,
            activity(f"Reading {self.path.name}", self._size) as progress,
        ):
            while block := text.read(_BLOCK_BYTES):
                yield block + text.readline()
                progress.done = file.tell()

    @contextmanager
    def _bytes(self) -> Iterator[Any]:
        try:
            with self.path.open("rb") as file:
                packing = next((packing for mark, packing in _PACKINGS.items() if re.match(mark, file.peek(8))), None)
                yield packing.open(file) if packing else file
        except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
            reason = getattr(error, "strerror", None)
            if reason:
                raise InputError(f"cannot read {self.path}: {reason}", remedy="check the path") from None
            raise InputError(
                f"{self.path} is cut off or damaged ({error})", remedy="compress or download it again"
            ) from None

    def _blocks(self, errors: str) -> Iterator[str]:
        decoder = codecs.getincrementaldecoder(self._encoding)(errors)
        size = 0
        with self._bytes() as file, activity(f"Checking the encoding of {self.path.name}"):
            while data := file.read(_BLOCK_BYTES):
                size += len(data)
                self._size = max(self._size, size)
                if self._limit:
                    self._limit.check(self.path, size)
                yield decoder.decode(data)
        yield decoder.decode(b"", final=True)

    def _first_bad_line(self) -> int | None:
        line = 1
        try:
            for text in self._blocks("strict"):
                line += self._lines_in(text)
        except UnicodeDecodeError as error:
            return line + self._lines_in(error.object[: error.start].decode(self._encoding, "replace"))
        return None

    def _lines_in(self, text: str) -> int:
        if any(character in text for character in _BINARY):
            raise InputError(f"{self.path} is not a text file", remedy="save it as plain text in UTF-8")
        return text.count("\n")

    def _find(self, pattern: re.Pattern[str]) -> str:
        for text in self._blocks("surrogateescape"):
            if text.isascii():
                continue
            found = pattern.search(text)
            if found:
                return found[0]
        return ""


def lines_of(block: str) -> Iterator[str]:
    """Split a block into lines, without the marks that Windows puts at a file's start and end."""
    return (line.lstrip("\ufeff").rstrip("\x1a") for line in io.StringIO(block, newline="\n"))


def read_text(path: Path, max_bytes: int, too_large: str) -> str:
    """Return the file's text with LF line ends. `too_large` is the remedy for a file past the limit."""
    return "".join(TextFile(path, Limit(max_bytes, too_large)).lines())


def _encoding(start: bytes) -> str:
    for mark, name in _MARKS:
        if start.startswith(mark):
            return name
    even = start[0::2]
    odd = start[1::2]
    if odd.count(0) > len(odd) / 2 > even.count(0):
        return "utf-16-le"
    if even.count(0) > len(even) / 2 > odd.count(0):
        return "utf-16-be"
    return "utf-8"
