"""A `FunctionConfig` says what a run of the user's function computes. `config.json` has it in place of the models."""

from typing import Literal

from pydantic import BaseModel, ConfigDict, NonNegativeInt

from sgc.config.settings import MAX_MODELS

MAX_ITEMS = 5_000_000
MAX_TRIALS = MAX_MODELS


class FunctionConfig(BaseModel):
    model_config = ConfigDict(frozen=True)

    format: Literal[1] = 1
    command: Literal["map", "optimize"]
    function: str
    """This is FILE.py:NAME, or the handle of a Python object."""
    items: NonNegativeInt
    """A study has one item for each trial."""
    is_from_shell: bool = False
    """A command has started the run, so files have all that a resume needs."""
    items_file: str | None = None
    code_digest: str = ""
    items_digest: str = ""
    directions: list[Literal["minimize", "maximize"]] = []
    storage: str | None = None
    """This is the URL of the study's database, without its password."""
    study_name: str | None = None

    @property
    def blocks(self) -> int:
        """The engine's units are blocks. Block B has the items B, B + `blocks`, and so on."""
        return min(self.items, MAX_MODELS)

    @property
    def noun(self) -> str:
        return "item" if self.command == "map" else "trial"

    @property
    def name(self) -> str:
        return self.function.rpartition(":")[2].strip("<>")
