"""`detached.json` links a folder to the run in AWS that it stands for."""

from typing import Literal

from pydantic import BaseModel, ValidationError

from sgc.errors import InputError
from sgc.runs.folder import RunFolder, damaged, read_json, write_json

FORMAT = 1


class Link(BaseModel):
    name: str
    id: str
    launch: str
    stack: str
    region: str
    pulled: Literal["no", "running", "best", "all"] = "no"
    """The folder has nothing of this launch, or a copy from while it ran, or its result."""

    @property
    def has_result(self) -> bool:
        return self.pulled in ("best", "all")


def read_link(folder: RunFolder) -> Link | None:
    try:
        return Link.model_validate(read_json(folder.link, "name", version=FORMAT))
    except (FileNotFoundError, NotADirectoryError):
        return None
    except ValidationError:
        raise damaged(folder.link) from None


def write_link(folder: RunFolder, link: Link) -> None:
    write_json(folder.link, link.model_dump(), FORMAT)


def require_pulled(folder: RunFolder, *, with_result: bool) -> Link | None:
    """Refuse a folder whose files are older than its run."""
    link = read_link(folder)
    if link and (link.pulled == "no" or (with_result and not link.has_result)):
        when = " once it has ended" if with_result else ""
        raise InputError(f"the run {link.name} is in AWS", remedy=f"run `sgc pull {folder.shown}`{when}")
    return link
