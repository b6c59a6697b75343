"""A code or a scheme may be the user's own. An error in it is reported with its line."""

import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from sgc.errors import InputError, SgcError
from sgc_worker.usercode.user_errors import USER_ERRORS, Failure


@dataclass(frozen=True, eq=False)
class Own:
    """This is the user's function or class, with the text that names it in tables."""

    text: str
    make: Callable[..., Any]

    def __str__(self) -> str:
        return self.text


class FaultError(InputError):
    """A code or a scheme has raised an error, or has broken a rule of its base class."""


class UnsupportedError(FaultError):
    """A code or a scheme has refused its parameters with a `ValueError`. A search goes on without them."""


@contextmanager
def calling(subject: str, *, may_refuse: bool = False) -> Iterator[None]:
    try:
        yield
    except SgcError:
        raise
    except USER_ERRORS as error:
        kind = UnsupportedError if may_refuse and isinstance(error, ValueError) else FaultError
        failure = Failure.of(error)
        raise kind(f"{subject} fails{_place_of(error)}: {failure.kind}: {failure.message}") from error


def _place_of(error: BaseException) -> str:
    """Return the innermost line of the package that `sgc` has called. Any deeper line is a library's."""
    if isinstance(error, SyntaxError):
        return _at(error.filename or "", error.lineno)
    places = [
        (str(frame.f_globals.get("__name__")).partition(".")[0], frame.f_code.co_filename, line)
        for frame, line in traceback.walk_tb(error.__traceback__)
    ]
    outside = [place for place in places if place[0] not in ("sgc", "contextlib", "functools", "importlib")]
    own = [_at(file, line) for package, file, line in outside if package == outside[0][0]]
    return own[-1] if own else ""


def _at(file: str, line: int | None) -> str:
    return f" at line {line} of {file.rpartition('/')[2]}"
