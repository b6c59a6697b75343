"""All that it takes to compute a model's gradients."""

import functools
from dataclasses import dataclass

from sgc.config.settings import ModelSettings
from sgc.data.splits import Split
from sgc_worker.protocol import CodeRef, Regimen


@dataclass(frozen=True, kw_only=True)
class Kit:
    settings: ModelSettings
    """With absolute paths, so that a run can be resumed from anywhere."""
    data: Split
    architecture: CodeRef
    loss: CodeRef
    augment: CodeRef | None = None
    optimizer: CodeRef | None = None
    schedule: CodeRef | None = None
    """These two are None unless they are the user's own."""
    sources: dict[str, bytes]

    @property
    def refs(self) -> tuple[CodeRef | None, ...]:
        return self.architecture, self.loss, self.augment, self.optimizer, self.schedule

    @functools.cached_property
    def kind(self) -> str:
        """Equal for models that differ only in the numbers by which they learn, so that one trial serves them all."""
        return repr((self.refs, [name for name, _ in self.data.arrays]))

    def regimen(self, total_steps: int) -> Regimen:
        plain = self.settings.model_dump(include=set(Regimen._fields))
        return Regimen(**plain, total_steps=total_steps, own_optimizer=self.optimizer, own_schedule=self.schedule)
