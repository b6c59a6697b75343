"""`Inputs` names a function's code and items by their keys in the store. A detached run's plan holds it."""

from pydantic import BaseModel

from sgc_worker.wire.protocol import CodeRef


class Inputs(BaseModel):
    objects: str
    """This pickle has the function, what the items share, and a study's sampler and pruner."""
    file: CodeRef | None
    """This names the function if it was given as FILE.py:NAME."""
    bundles: list[tuple[str, int]]
    """Each key has the items of this many blocks."""

    @property
    def keys(self) -> list[str]:
        code = [self.objects, self.file and self.file.source]
        return [*filter(None, code), *(key for key, _ in self.bundles)]

    def places(self) -> list[tuple[str, int]]:
        """Return the key of each block's items, and the block's place there."""
        return [(key, place) for key, blocks in self.bundles for place in range(blocks)]
