"""`detached.json` links a folder to the run in AWS that it stands for.

A linked folder may be older than its run. boto3 takes long to import, so it is loaded only for such a folder.
"""

from contextlib import suppress
from typing import Literal

from pydantic import BaseModel

from sgc.errors import InputError, SgcError
from sgc.files.stored import read_stored, write_stored
from sgc.runs.folder import RunFolder

FORMAT = 1


class Link(BaseModel):
    name: str
    id: str
    launch: str
    stack: str
    region: str
    pulled: Literal["no", "running", "best", "all"] = "no"
    """The folder has nothing of this launch, or a copy from while it ran, or its result."""
    is_origin: bool = False
    """The run was launched from this folder."""
    gone: str | None = None
    """If the run has left AWS, this says where it went."""

    def note_on_state(self, subject: str = "This folder") -> str:
        """Tell the user that the run has left AWS, and where it went."""
        return f"{subject} has only an earlier state, since {self.gone}."

    @property
    def is_in_aws(self) -> bool:
        """Tell whether AWS has a later state of the run than the folder."""
        return not (self.has_result or self.gone)

    @property
    def has_result(self) -> bool:
        return self.pulled in ("best", "all")


def read_link(folder: RunFolder) -> Link | None:
    try:
        return read_stored(folder.link, Link, FORMAT)
    except (FileNotFoundError, NotADirectoryError):
        return None


def write_link(folder: RunFolder, link: Link) -> None:
    write_stored(folder.link, link.model_dump(), FORMAT)


def checked_link(folder: RunFolder) -> Link | None:
    """Return the folder's link, after asking AWS whether the run is still there."""
    link = read_link(folder)
    if link is None or link.has_result:
        return link
    from sgc.detached.detached_run import DetachedRun

    with suppress(SgcError, OSError):
        DetachedRun.linked_from(folder, link, is_optional=True)
    return read_link(folder)


def require_pulled(folder: RunFolder, *, with_result: bool) -> Link | None:
    """Refuse a folder whose files are older than its run."""
    link = checked_link(folder)
    if link is None or link.has_result:
        return link
    if link.gone and with_result:
        raise InputError(link.gone, remedy=f"use its result there, or train it here with `sgc resume {folder.shown}`")
    if link.is_in_aws and (with_result or link.pulled == "no"):
        when = " once it has ended" if with_result else ""
        raise InputError(f"the run {link.name} is in AWS", remedy=f"run `sgc pull {folder.shown}`{when}")
    return link
