"""One sitting of a run, from its settings to its saved weights."""

import shlex
import shutil
import time
from contextlib import ExitStack, closing
from dataclasses import replace
from typing import NamedTuple

from sgc.coding.specs import SoloSpec
from sgc.config.settings import Config
from sgc.errors import Interrupted, RunError, SgcError, explained
from sgc.estimates.cost import Meter, Usage
from sgc.fleets.interface import ComputingFleet
from sgc.models import fingerprints, reach
from sgc.models.callers_state import borrowing_torch
from sgc.models.lineup import Lineup, Past
from sgc.models.recipes import varied
from sgc.planning.courses import is_papers_cnn
from sgc.planning.plans import Plan, within_quota
from sgc.planning.simulation import summarise
from sgc.preparation.preparations import read_preparations, write_preparations
from sgc.results import Training
from sgc.runs.folder import Fixed, RunFolder, write_json
from sgc.runs.ledger import Ledger
from sgc.runs.record import Record
from sgc.training import admission, outlook
from sgc.training.archive import Archive
from sgc.training.audience import Audience
from sgc.training.baselines import no_better_than_guessing
from sgc.training.cast import cast
from sgc.training.loop import Loop
from sgc.training.stages import Stages
from sgc.training.steward import Setup
from sgc.training.weights import save_weights
from sgc_worker.stores import FolderStore


class Call(NamedTuple):
    """What a command asks for. `fixed` is that of the run to continue, whose lock it holds, or None to begin one."""

    config: Config
    plan: Plan
    folder: RunFolder
    fixed: Fixed | None
    started_at: float
    simulated: bool = False
    """Keep the local fleet on the simulated clock under `solo` too."""


def run_sitting(call: Call, fleet: ComputingFleet, closing_fleet: ExitStack, audience: Audience) -> Training:
    folder = call.folder
    with ExitStack() as stack:
        stack.enter_context(borrowing_torch())
        sitting = _Sitting(call, fleet, audience)
        if call.fixed is None:
            stack.enter_context(folder.begun())
        stack.callback(sitting.tidy)
        stack.push(closing_fleet.pop_all())  # Local workers must be gone before their store is.
        try:
            sitting.open()
        except OSError as error:
            raise RunError(explained(error)) from error
        try:
            return sitting.conclude(sitting.train())
        except (SgcError, OSError, KeyboardInterrupt) as error:
            kind = Interrupted if isinstance(error, Interrupted | KeyboardInterrupt) else RunError
            raise kind(f"{explained(error) or 'interrupted'}. {sitting.how_to_resume}") from error


class _Sitting:
    def __init__(self, call: Call, fleet: ComputingFleet, audience: Audience) -> None:
        """Refuses what is wrong with the models, and writes nothing."""
        self._call, self._folder, self._fleet, self._audience = call, call.folder, fleet, audience
        plan, local = within_quota(call.plan, call.config, fleet.quota(), audience.say), fleet.name == "local"
        past, self._opened = None, False
        if call.fixed:
            stored = read_preparations(call.folder.preparations, plan.models) if call.fixed.prepared else []
            past = Past(call.fixed, stored)
        self._lineup = lineup = Lineup(call.config, plan, past, as_adam=local)
        if call.fixed:
            fingerprints.require_unchanged(lineup.recipes, call.fixed.fingerprint)
            lineup.fix_rungs(call.fixed.rungs or [()] * plan.models)
        self._cast = cast(lineup, local=local, simulated=call.simulated)
        if lineup.sized_for_solo and not isinstance(spec := self._cast.plan.spec, SoloSpec):
            lineup.size_for(plan.under(spec))
            self._cast = cast(lineup, local=local, simulated=call.simulated)
        if call.fixed and call.fixed.channels_last:
            self._cast = replace(self._cast, channels_last=call.fixed.channels_last)
        self._plan, self._entrants = self._cast.plan, lineup.entrants(self._cast.plan.courses)
        warnings = [*(each for recipe in lineup.recipes for each in recipe.warnings), *lineup.warnings]
        warnings += reach.lacking_packages(lineup.code.packages) if local else []
        self._notes = list(dict.fromkeys((*warnings, *self._cast.notes)))
        fleet.suit(solo_on_wall_clock=self._cast.timed_here)
        read = (note for recipe in lineup.recipes for note in recipe.supply.notes)
        for note in dict.fromkeys((*read, *self._notes)):
            audience.say(note)

    @property
    def how_to_resume(self) -> str:
        return f"To continue the run: sgc resume {shlex.quote(str(self._folder.path))}"

    def open(self) -> None:
        """Take up the run where its folder left it."""
        plan, fleet, folder, recipes = self._plan, self._fleet, self._folder, self._lineup.recipes
        self._archive = archive = Archive(folder, plan.models, self._audience.say)
        archive.fetch_stored(fleet.exchange)
        archive.reconcile(plan.courses, plan.settings.halving, solo=isinstance(plan.spec, SoloSpec))
        position = archive.position
        clock_before = position.clock or ("simulated" if fleet.name == "local" else "wall")
        if position.usage.jobs and clock_before != fleet.clock:
            position.usage = Usage(jobs=position.usage.jobs)
            self._notes.append("The run changed its clock, so its time and cost count from this resume.")
        self._meter = meter = Meter(fleet.priced(self._cast.workload), replace(position.usage))
        if position.clock is None and meter.workload.in_region:
            meter.usage.count_as_efs()
        position.clock = fleet.clock
        ledger, resumed = Ledger(folder.ledger), bool(self._call.fixed)
        bytecode = self._lineup.code.bytecode
        self._budget = budget = admission.open_budget(plan, meter, ledger, fleet, bytecode, resumed=resumed)
        self._audience.release()
        if left := archive.steps_left(meter.workload.courses):
            admission.settle_route(plan, budget, fleet, self._audience.say)
        admission.require_approval(self._cast, budget, fleet, left, self._audience)
        kept = {"fleet": fleet.name, "memory_mb": meter.workload.memory_mb, "out": None, "yes": False}
        settings = plan.settings.model_copy(update=kept)
        fixed = Fixed(
            fingerprint=fingerprints.fingerprint(recipes),
            rungs=[list(course.scoring.rungs) for course in plan.courses] if settings.halving else [],
            channels_last=list(self._cast.channels_last),
            prepared=self._call.fixed.prepared if self._call.fixed else True,
            watched=self._lineup.watched,
            folders=list(self._lineup.code.folders),
        )
        write_preparations(folder.preparations, [recipe.supply.preparation for recipe in recipes])
        for key, source in {key: each for recipe in recipes for key, each in recipe.sources.items()}.items():
            if key.endswith((".py", ".zip")):
                FolderStore(folder.path).write(key, source)
        folder.write_config(Config(settings, [recipe.settings for recipe in recipes]), fixed)
        shutil.rmtree(folder.scratch, ignore_errors=True)
        self._opened = True

    def tidy(self) -> None:
        if self._opened and not self._fleet.exchange.leave_states:
            shutil.rmtree(self._folder.scratch, ignore_errors=True)

    def train(self) -> Loop:
        folder, archive = self._folder, self._archive
        with closing(Record(folder, archive.position.record_bytes, self._plan.workers)) as record:
            setup = Setup(self._plan.settings, self._entrants, self._fleet, archive, record, self._audience)
            stages = Stages(self._cast, self._lineup, setup, self._budget)
            loop = stages.run()
        if all(own.error for own in archive.progress):
            raise RunError(f"every model failed, the first {self._entrants[0].problem(archive.progress[0])}")
        self._notes += stages.switches
        return loop

    def conclude(self, loop: Loop) -> Training:
        plan, fleet, archive, workload = self._plan, self._fleet, self._archive, self._meter.workload
        usage, swept = archive.position.usage, varied([recipe.settings for recipe in self._lineup.recipes])
        models = [
            save_weights(
                entrant,
                archive.read(index),
                archive.progress[index],
                swept[index],
                self._folder,
                self._audience,
            )
            for index, entrant in enumerate(self._entrants)
        ]
        notes = [*(plan.notes_after(usage.rounds) if fleet.clock == "simulated" else ()), *self._notes]
        notes += no_better_than_guessing(models)
        if loop.over_budget:
            notes.append(f"Stopped to stay within --max-cost. {self.how_to_resume} --max-cost DOLLARS")
        elif self._audience.shows_hints:
            notes += self._hints(loop)
        result = Training(
            **summarise(loop.scheduler, workload, usage, fleet.clock),
            notes=tuple(notes),
            out=str(self._folder.path),
            fleet=fleet.name,
            models=models,
            max_gradient_error=archive.position.max_gradient_error,
            dispatch_seconds=usage.dispatch_seconds / max(1, usage.rounds),
            decode_seconds=archive.position.decode_seconds / max(1, usage.jobs),
            bandwidth_mbps=workload.bandwidth_mbps or fleet.bandwidth_mbps(),
            stopped="max-cost" if loop.over_budget else None,
            metric=plan.settings.metric,
            wall_seconds=time.monotonic() - self._call.started_at,
        )
        write_json(self._folder.result, result.to_dict())
        return result

    def _hints(self, loop: Loop) -> list[str]:
        plan, spec, hints = self._plan, loop.scheduler.spec, list[str]()
        known = all(map(is_papers_cnn, self._call.config.models))
        if self._fleet.clock == "simulated" and plan.slope_is_assumed and not known:
            costs = self._cast.costs or self._lineup.costs(layouts=False)
            hints += outlook.at_own_cost(plan.under(spec), self._meter.workload, costs)
        if not (plan.auto or isinstance(spec, SoloSpec)):
            hints += loop.advisor.hints(spec)
        return hints
