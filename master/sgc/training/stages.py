"""Takes a sitting's models through their steps. That is one stage, or two if `auto` hands over to `solo`."""

from dataclasses import replace

from sgc.coding.specs import SoloSpec, describe
from sgc.errors import SgcError
from sgc.estimates.budget import Budget, OverBudgetError
from sgc.estimates.pacing import paced
from sgc.models.lineup import Lineup
from sgc.planning.plans import Plan
from sgc.training.admission import warm_up
from sgc.training.cast import Cast
from sgc.training.loop import Loop, stopping_on_signals
from sgc.training.master_copy import MasterCopy
from sgc.training.relay import Relay
from sgc.training.steward import Setup, Steward
from sgc.training.updater import Updater
from sgc.training.uploads import share, share_for_legs


class Stages:
    def __init__(self, cast: Cast, lineup: Lineup, setup: Setup, budget: Budget) -> None:
        self._cast, self._lineup, self._setup, self._budget = cast, lineup, setup, budget
        self.switches: list[str] = []

    def run(self) -> Loop:
        """Returns the last stage's loop."""
        plan = self._cast.plan
        self._setup.fleet.deadlines.kinds = [recipe.kind for recipe in self._lineup.recipes]
        loop = self._stage(plan, None)
        if loop.scheduler.successor and not loop.over_budget:
            return self._stage(plan.under(loop.scheduler.successor), loop)
        return loop

    def _stage(self, plan: Plan, earlier: Loop | None) -> Loop:
        meter, setup = self._budget.meter, self._setup
        if solo := isinstance(plan.spec, SoloSpec):
            plan = replace(plan, spec=replace(plan.spec, workers=min(plan.spec.workers, meter.workload.workers)))
            meter.workload = paced(meter.workload.for_solo())
            entrants = self._lineup.entrants(meter.workload.courses, self._cast.channels_last)
            setup = replace(setup, entrants=entrants)
        copies = [] if solo else self._copies()
        scheme = "auto" if plan.auto else describe(plan.spec, meter.workload.workers)
        self._get_ready(plan, scheme, setup, copies, first=earlier is None)
        setup.record.start(scheme, setup.fleet.clock, meter.usage.seconds)
        steward: Steward = Relay(setup) if solo else Updater(setup, copies)
        loop = Loop(plan, setup, steward, self._budget, earlier.tasks_issued if earlier else 0)
        with stopping_on_signals(steward.abort):
            with setup.audience.progress(int(meter.usage.jobs), meter.workload.expected_jobs, setup.fleet.clock):
                loop.run()
            # After any other failure a master's copy may be half updated, so the last checkpoint stays the last.
            if solo or steward.failure is None or isinstance(steward.failure, SgcError):
                steward.save(loop.account())
        if steward.failure:
            raise steward.failure
        self.switches += loop.advisor.switches
        return loop

    def _copies(self) -> list[MasterCopy]:
        copies = []
        for entrant, findings in zip(self._setup.entrants, self._lineup.findings(), strict=True):
            index, course = entrant.index, entrant.course
            sizes = {"seed": entrant.seed, "batch_size": course.batch_size, "total_steps": course.steps}
            copies.append(copy := MasterCopy(entrant.recipe, index, findings=findings, **sizes))
            if state := self._setup.archive.read(index):
                copy.restore(state)
        return copies

    def _get_ready(self, plan: Plan, scheme: str, setup: Setup, copies: list[MasterCopy], *, first: bool) -> None:
        fleet, meter, say = setup.fleet, self._budget.meter, setup.audience.say
        pairs = zip(meter.workload.courses, setup.archive.progress, strict=True)
        left = setup.archive.steps_left(meter.workload.courses)
        low, high = (pick(course.batch_size for course in plan.courses) for pick in (min, max))
        most = "up to " if plan.settings.halving or any(course.scoring.patience for course in plan.courses) else ""
        sizes = f"{low}" if low == high else f"{low} to {high}"
        say(f"Scheme: {scheme} on {meter.workload.workers} workers; {most}{left} jobs of {sizes} samples to do.")
        if self._budget.closed or not (left or any(own.owes_score(course.scoring) for course, own in pairs)):
            return
        setup.archive.forget_result()
        if copies:
            share(copies, fleet.exchange, say)
        if not copies or any(course.scoring.last for course in plan.courses):
            share_for_legs(setup.entrants, fleet.exchange, say)
        if not first:
            return
        try:
            warm_up(plan, meter.workload, fleet)
        except OverBudgetError:
            self._budget.closed = True
