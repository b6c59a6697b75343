"""A `Failure` says what went wrong in the user's code, and where."""

import re
import traceback
from typing import NamedTuple, Self

USER_PACKAGE_PREFIX = "sgc_user_"
"""The user's files are imported as a package whose name begins with this prefix."""
USER_ERRORS = (Exception, SystemExit)
_LONGEST_TRACEBACK = 2**15
_UNPACKED = re.compile(rf"/{USER_PACKAGE_PREFIX}[0-9a-f]+/(.+)")

pickled_files: set[str] = set()
"""Pickled objects had their code defined in these files."""


def users_file(path: str) -> str | None:
    """Return the file's name as the user knows it, or None if it is not one of their files."""
    found = _UNPACKED.search(path)
    if found:
        return found[1]
    if path not in pickled_files:
        return None
    return path.rpartition("/")[2]


def with_users_names(text: str) -> str:
    """Return the text with each module named as the user imports it."""
    if USER_PACKAGE_PREFIX not in text:
        return text
    return re.sub(rf"{USER_PACKAGE_PREFIX}[0-9a-f]+\.", "", text)


def traceback_of(error: BaseException) -> str:
    """Return the traceback with its causes, from the first frame in the user's code on. Files have the user's names."""
    first = error.__traceback__
    while first and not users_file(first.tb_frame.f_code.co_filename):
        first = first.tb_next
    text = "".join(traceback.format_exception(type(error), error, first or error.__traceback__)).rstrip()
    text = with_users_names(re.sub(rf'File "[^"\n]*/{USER_PACKAGE_PREFIX}[0-9a-f]+/', 'File "', text))
    if len(text) <= _LONGEST_TRACEBACK:
        return text
    half = _LONGEST_TRACEBACK // 2
    return f"{text[:half]}\n[{len(text) - 2 * half:,} characters were cut here]\n{text[-half:]}"


class Failure(NamedTuple):
    """`source` and `line` are the innermost place in one of the user's files, if the error passed through any."""

    kind: str
    message: str
    source: str | None = None
    line: int | None = None

    @classmethod
    def of(cls, error: BaseException) -> Self:
        places = [(frame.f_code.co_filename, line) for frame, line in traceback.walk_tb(error.__traceback__)]
        message = str(error)
        if isinstance(error, SyntaxError):
            places.append((error.filename or "", error.lineno or 0))
            message = error.msg
        elif "Traceback of TorchScript" in message:
            message = message.strip().splitlines()[-1].removeprefix(f"{type(error).__name__}: ")
        source = None
        source_line = None
        for path, line in places:
            file = users_file(path)
            if file:
                source = file
                source_line = line
        message = with_users_names(" ".join(message.split()))
        return cls(type(error).__name__, message[:400], source, source_line)

    def __str__(self) -> str:
        text = f"{self.kind}: {self.message}"
        if self.source:
            return f"{self.source}, line {self.line}: {text}"
        return text


class BuildError(Exception):
    """The user's file failed before any model was built from it."""


class FunctionLoadError(Exception):
    """The user's function failed as it was imported or unpickled, before any item ran."""


class CannotSplitError(Exception):
    """The model did something that only a step on the whole batch reproduces."""


class MissingPackageError(BuildError):
    """The user's code imports a package that the worker lacks."""
