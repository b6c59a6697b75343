"""A `PreparedRun` is what the first part of a run hands to the second."""

import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from sgc.config.run_config import Config, Sweep
from sgc.config.settings import ModelSettings, RunSettings
from sgc.estimates.workload import Workload
from sgc.models.checks.data_parallelism import SplitAnalysis
from sgc.models.checks.memory import MemoryNeed
from sgc.models.checks.profiling import StepTime
from sgc.models.definition import ModelDefinition
from sgc.models.templates import Template
from sgc.planning.plan import Plan
from sgc.runs.folder import RunManifest
from sgc.runs.run_unit import ModelFacts
from sgc.sweeps.trial_names import swept_settings


@dataclass(frozen=True, kw_only=True)
class PreparedRun:
    """Every choice is made and all data is in arrays, so the driver reads no file of the user's."""

    plan: Plan
    workload: Workload
    definitions: Sequence[ModelDefinition]
    analyses: Sequence[SplitAnalysis]
    """This is empty under `solo`."""
    step_times: Sequence[StepTime]
    """This is empty if no decision needed the models to be timed."""
    earlier_manifest: RunManifest | None
    """This is the manifest that the folder holds, or None for a new run."""
    manifest: RunManifest
    files: Mapping[str, bytes]
    """The run's folder gets these, by their paths in it: the preprocessors and a copy of the user's code."""
    bytecode: Sequence[str]
    """These settings hold objects that only this version of Python can load."""
    memory_needs: Sequence[MemoryNeed]
    warnings: Sequence[str]
    is_papers_cnn: bool
    sweep: Sweep | None = None
    templates: Sequence[Template] = ()
    added_models: Sequence[ModelSettings] = ()
    """A detached run had added these models when it was resumed. Its master defines them from the templates."""
    launched_with: RunSettings | None = None
    """A detached master gets the user's own settings here, and those that suit the master in the plan.

    The launch has already chosen the route and confirmed the cost.
    """

    @property
    def resumed(self) -> bool:
        return self.earlier_manifest is not None

    @property
    def config(self) -> Config:
        return Config(self.plan.settings, [definition.settings for definition in self.definitions], sweep=self.sweep)

    @property
    def possible_definitions(self) -> list[ModelDefinition]:
        """Return definitions that have, between them, all the data and code which the run can come to need."""
        return [*self.definitions, *(template.definition for template in self.templates)]

    @functools.cached_property
    def model_facts(self) -> list[ModelFacts]:
        swept = swept_settings(self.config)
        facts = []
        for definition, model_plan in zip(self.definitions, self.plan.model_plans, strict=True):
            facts.append(
                ModelFacts(
                    settings=definition.settings,
                    place=definition.place,
                    swept=swept[definition.index],
                    eval_schedule=model_plan.eval_schedule,
                    validation_rows=model_plan.validation_rows,
                    classes=definition.classes,
                    baseline=definition.baseline,
                    loss_factor=definition.problem.loss_factor,
                )
            )
        return facts
