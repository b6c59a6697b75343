"""These errors reach users. Each reads as one line: the problem, and then the remedy."""

import errno
import importlib.util
import re
from collections.abc import Iterator
from contextlib import contextmanager

from sgc.messages import Message, Text


class SgcError(Exception):
    """An error keeps its parts as data, so no code needs to read its text."""

    exit_code = 1

    def __init__(self, problem: Text = "", *args: object, remedy: Text = "", next_step: Text = "") -> None:
        """`next_step` is a closing sentence, such as the command that resumes the run."""
        self.problem = problem
        self.remedy = remedy
        self.next_step = next_step
        super().__init__(str(self.message), *args)

    @property
    def message(self) -> Message:
        message = Message(self.problem)
        if self.remedy:
            message += "; " + self.remedy
        if self.next_step:
            message += ". " + self.next_step
        return message

    @property
    def setting(self) -> str | None:
        """Return the first setting that the error names: the one at fault, or else the one to change."""
        return next(iter(self.message.settings()), None)


class InputError(SgcError):
    """Something that the user gave is wrong. No work was started."""

    exit_code = 2


class RunError(SgcError):
    """The run could not go on."""


class Interrupted(SgcError):
    """Ctrl-C or SIGTERM stopped the run, and it was saved."""

    exit_code = 130


def as_sgc_error(error: BaseException) -> SgcError:
    """Return the error that a user should see for a failure of the system, or for Ctrl-C."""
    if isinstance(error, SgcError):
        return error
    if isinstance(error, KeyboardInterrupt):
        return Interrupted("interrupted")
    if is_disk_full(error):
        return RunError(f"the disk is full ({error})", remedy="free some disk space")
    return RunError(str(error) or type(error).__name__)


def later_format(what: object, version: int) -> InputError:
    """Return the error for something that a later release has stored. This release reads up to `version`."""
    return InputError(f"{what} has a later format than {version}", remedy="upgrade sgc")


def failed(what: str, error: BaseException) -> RunError:
    """Say what failed because of this error, and keep the error's remedy."""
    cause = as_sgc_error(error)
    return RunError(f"{what}: " + cause.problem, remedy=cause.remedy)


def require_packages(feature: Text, *packages: str) -> None:
    """Refuse a feature whose optional packages are not installed."""
    missing = [package for package in packages if importlib.util.find_spec(package) is None]
    if missing:
        problem = Message(feature) + f" needs {', '.join(missing)}"
        raise InputError(problem, remedy=f"run `pip install {' '.join(missing)}`")


class NoRowsError(InputError):
    """A table's file has no rows."""


def require_local(subject: Text, path: object) -> None:
    """Refuse a URL, which would otherwise become a folder called `s3:`. A `Path` has lost one of its slashes."""
    if re.match(r"[A-Za-z][A-Za-z0-9+]+:/", str(path)):
        raise InputError(subject + f" {path} is a URL", remedy="give a path on this machine")


def is_disk_full(error: BaseException) -> bool:
    """NumPy reports a write that was cut short only in words."""
    if not isinstance(error, OSError):
        return False
    return error.errno in (errno.ENOSPC, errno.EDQUOT) or bool(re.search(r"requested and \d+ written", str(error)))


@contextmanager
def writing(path: object, remedy: Text) -> Iterator[None]:
    """Name the path if this block may not write it. The system's own error names a temporary file."""
    try:
        yield
    except OSError as error:
        if error.errno not in (errno.EACCES, errno.EPERM, errno.EROFS):
            raise
        raise InputError(f"cannot write {path}, because its folder is read-only to you", remedy=remedy) from None


@contextmanager
def naming_keywords() -> Iterator[None]:
    """Errors that leave this block spell their settings as Python keywords."""
    try:
        yield
    except SgcError as error:
        error.args = (error.message.spell(keywords=True), *error.args[1:])
        raise
