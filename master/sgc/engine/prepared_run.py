"""A `PreparedRun` is what the first part of a run hands to the second."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Generic, TypeVar

from sgc.config.function_config import FunctionConfig
from sgc.config.run_config import Config, Sweep
from sgc.config.settings import RunSettings
from sgc.environment.needs import Needs, Supply
from sgc.estimates.workload import Workload
from sgc.planning.plan import Plan
from sgc.runs.folder import RunManifest
from sgc.runs.run_unit import Definition, RunUnit
from sgc.sweeps.trial_names import swept_settings
from sgc.sweeps.waves import later_models

if TYPE_CHECKING:
    from sgc.engine.kind import Kind

OwnUnit = TypeVar("OwnUnit", bound=RunUnit)
"""Each kind of work has its own class of record."""


@dataclass(kw_only=True)
class PreparedRun(Generic[OwnUnit]):
    """Every choice is made and all data is in arrays, so the driver reads no file of the user's.

    The plan and the workload sum up the units' own plans. Call `refresh` after adding a unit or changing its plan.
    """

    kind: "Kind[OwnUnit]"
    units: list[OwnUnit]
    plan: Plan
    workload: Workload
    sweep: Sweep | None = None
    function: FunctionConfig | None = None
    needs: Needs = field(default_factory=Needs)
    supply: Supply | None = None
    """A launch has put this in the store for the detached masters."""
    manifest: RunManifest
    earlier_manifest: RunManifest | None
    """This is the manifest that the folder holds, or None for a new run."""
    files: Mapping[str, bytes] = field(default_factory=dict)
    """The run's folder gets these, by their paths in it."""
    bytecode: Sequence[str] = ()
    """These settings hold objects that only this version of Python can load."""
    warnings: Sequence[str] = ()
    launched_with: RunSettings | None = None
    """A detached master gets the user's own settings here, and those that suit the master in the plan.

    The launch has already chosen the route and confirmed the cost.
    """

    def __post_init__(self) -> None:
        self.refresh()

    @property
    def resumed(self) -> bool:
        return self.earlier_manifest is not None

    @property
    def config(self) -> Config:
        if self.function:
            return Config(self.plan.settings, [], function=self.function)
        return Config(self.plan.settings, [unit.definition.settings for unit in self.units], sweep=self.sweep)

    @property
    def possible_definitions(self) -> list[Definition]:
        """Return definitions that have, between them, all the data and code which the run can come to need."""
        return [*(unit.definition for unit in self.units), *self.kind.later_definitions]

    def refresh(self) -> None:
        self.plan = self.plan.of_units(self.units)
        self.workload = self.workload.with_plans(self.plan.unit_plans)
        for unit, swept in zip(self.units, swept_settings(self.config), strict=False):
            unit.swept = swept

    def extend(self, units: Sequence[OwnUnit], sweep: Sweep | None) -> None:
        """Add the units of a wave. `sweep` already has their trials."""
        self.units += units
        self.sweep = sweep
        settings = self.plan.settings.model_copy(update={"models": len(self.units)})
        self.plan = replace(self.plan, settings=settings, later_models=tuple(later_models(settings, sweep)))
        self.refresh()
