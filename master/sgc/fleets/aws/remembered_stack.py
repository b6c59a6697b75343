"""`stack.json` remembers the stack that `sgc deploy` made last, so that later commands find it from any folder."""

from pathlib import Path

from pydantic import BaseModel

from sgc.errors import InputError
from sgc.files.stored import parse_stored, write_stored
from sgc.machine import config_folder

FORMAT = 1


class RememberedStack(BaseModel):
    stack: str
    region: str
    region_was_given: bool = False
    """A region from `--region` outranks the environment. Any other region outranks only the profile's."""
    profile: str | None = None
    packages: list[str] = []


def path() -> Path:
    return config_folder() / "stack.json"


def read() -> RememberedStack | None:
    try:
        stack = parse_stored(path().read_bytes(), path(), RememberedStack, FORMAT)
    except (FileNotFoundError, NotADirectoryError, PermissionError):
        return None
    if stack is None:
        raise InputError(f"{path()} is damaged", remedy="delete it, and run `sgc deploy` again")
    return stack


def write(stack: RememberedStack) -> None:
    write_stored(path(), stack.model_dump(), FORMAT)


def forget(stack: str, region: str) -> None:
    known = read()
    if known and (known.stack, known.region) == (stack, region):
        path().unlink()
