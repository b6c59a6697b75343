"""`detached.json` links a folder to the run in AWS that it stands for."""

from typing import Literal

from pydantic import BaseModel, ValidationError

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
        return Link.model_validate(read_json(folder.link, "name", version=FORMAT))
    except (FileNotFoundError, NotADirectoryError):
        return None
    except ValidationError:
        raise damaged(folder.link) from None


def write_link(folder: RunFolder, link: Link) -> None:
    write_json(folder.link, link.model_dump(), FORMAT)
