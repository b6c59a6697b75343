"""`stack.json` remembers the stack that `sgc deploy` made last, so that later commands find it from any folder."""

import json
from pathlib import Path

from pydantic import BaseModel, ValidationError

from sgc.errors import InputError, later_format
from sgc.machine import config_folder
from sgc_worker.storage.atomic import replacing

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
    remedy = "delete it, and run `sgc deploy` again"
    try:
        fields = json.loads(path().read_text(encoding="utf-8-sig"))
        if fields["format"] > FORMAT:
            raise later_format(path(), FORMAT)
        return RememberedStack.model_validate(fields)
    except (FileNotFoundError, NotADirectoryError, PermissionError):
        return None
    except (ValueError, KeyError, TypeError, RecursionError, ValidationError):
        raise InputError(f"{path()} is damaged", remedy=remedy) from None


def write(stack: RememberedStack) -> None:
    with replacing(path()) as partial:
        partial.write_text(json.dumps({"format": FORMAT, **stack.model_dump()}, indent=2) + "\n")


def forget(stack: str, region: str) -> None:
    known = read()
    if known and (known.stack, known.region) == (stack, region):
        path().unlink()
