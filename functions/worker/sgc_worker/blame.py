"""What went wrong in a user's code, and where."""

import traceback
from typing import NamedTuple, Self

SOURCE_PREFIX = "code/"
"""A user's file runs under its key in the store, which begins so."""
USER_ERRORS = (Exception, SystemExit)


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
        own = [place for place in places if place[0].startswith(SOURCE_PREFIX)]
        return cls(type(error).__name__, " ".join(message.split())[:400], *(own[-1] if own else ()))


class BuildError(Exception):
    """A user's file failed before there was a model to hold to account."""
