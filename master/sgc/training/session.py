"""One sitting of a run, from its settings to its saved weights."""

import shlex
import shutil
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass, replace

import torch

from sgc.coding.specs import describe
from sgc.config.settings import Config
from sgc.errors import Interrupted, RunError, SgcError, explained
from sgc.fleets.choosing import open_fleet
from sgc.fleets.computing import ComputingFleet
from sgc.planning.cost import Meter
from sgc.planning.plans import Plan
from sgc.planning.simulation import summarise
from sgc.planning.traces import write_trace
from sgc.planning.tuning import forecast
from sgc.reporting.progress import Display
from sgc.results import Training
from sgc.runs.folder import RunFolder, write_json
from sgc.runs.record import Record, trace_of
from sgc.training import preparing
from sgc.training.checkpoints import Checkpoints, Position
from sgc.training.finishing import finish
from sgc.training.learner import Learner, share
from sgc.training.loop import Loop, stopping_on_signals
from sgc.training.trainer import Trainer


def run_session(
    config: Config, plan: Plan, folder: RunFolder, display: Display, fingerprint: Mapping[str, str] | None = None
) -> Training:
    """`fingerprint` is that of the run to continue, whose lock the caller holds. With None, a run begins."""
    with ExitStack() as stack:
        stack.enter_context(_borrowing_torch())
        display.hold()
        fleet, plan = open_fleet(config.run, plan, folder.scratch, display.say)
        stack.enter_context(closing(fleet))
        learners = preparing.make_learners(config.models, plan)
        workload = preparing.make_workload(plan, learners, display)
        if fingerprint is None:
            stack.enter_context(folder.locked())
            folder.require_unused()
        else:
            preparing.require_unchanged(learners, fingerprint)
        checkpoints = Checkpoints(folder.checkpoints)
        position = preparing.restore(checkpoints, learners, display)
        display.release()

        meter = Meter(fleet.priced(workload), replace(position.usage))
        settings = plan.settings.model_copy(update={"fleet": fleet.name, "out": None})
        models = [learner.recipe.settings for learner in learners]
        folder.write_config(Config(settings, models), preparing.fingerprint(learners))
        shutil.rmtree(folder.scratch, ignore_errors=True)
        stack.callback(shutil.rmtree, folder.scratch, ignore_errors=True)
        session = _Session(plan, learners, fleet, meter, folder, display)
        try:
            session.get_ready()
            return session.conclude(*session.train(position, checkpoints))
        except (SgcError, OSError, KeyboardInterrupt) as error:
            kind = Interrupted if isinstance(error, Interrupted | KeyboardInterrupt) else RunError
            raise kind(f"{explained(error) or 'interrupted'}. {session.how_to_resume}") from error


@contextmanager
def _borrowing_torch() -> Iterator[None]:
    """One thread: the master's sums are bound by memory, and its cores are the local workers'."""
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        with torch.random.fork_rng(devices=[]), torch.enable_grad():
            yield
    finally:
        torch.set_num_threads(threads)


@dataclass(frozen=True)
class _Session:
    plan: Plan
    learners: list[Learner]
    fleet: ComputingFleet
    meter: Meter
    folder: RunFolder
    display: Display

    @property
    def scheme(self) -> str:
        return "auto" if self.plan.auto else describe(self.plan.spec, self.plan.workers)

    @property
    def how_to_resume(self) -> str:
        return f"To continue the run: sgc resume {shlex.quote(str(self.folder.path))}"

    def get_ready(self) -> None:
        plan, meter, say = self.plan, self.meter, self.display.say
        left = sum(len(learner.steps_left) for learner in self.learners)
        say(f"Scheme: {self.scheme} on {plan.workers} workers; {left} jobs of {plan.batch_size} samples to do.")
        if not left:
            return
        if self.fleet.clock == "wall":
            estimate = forecast(plan.spec, replace(meter.workload, jobs=left), plan.latencies)
            say(f"Estimated cost: ${estimate:.3g}, from simulated latencies. --max-cost sets a limit.")
        self.folder.result.unlink(missing_ok=True)
        share(self.learners, self.fleet.exchange)
        if plan.settings.max_cost is None or meter.committed_to_warm_up(plan.spec.workers) <= plan.settings.max_cost:
            meter.add_warm_up(self.fleet.warm_up(plan.spec.workers))

    def train(self, start: Position, checkpoints: Checkpoints) -> tuple[Loop, Position]:
        plan, fleet, folder, display = self.plan, self.fleet, self.folder, self.display
        with closing(Record(folder.record, start.record_bytes)) as record:
            record.start(self.scheme, fleet.clock, start.usage.seconds)
            trainer = Trainer(
                plan.settings,
                self.learners,
                start,
                fleet=fleet,
                record=record,
                checkpoints=checkpoints,
                display=display,
            )
            loop = Loop(plan, self.learners, fleet, trainer, self.meter, record)
            with stopping_on_signals(trainer.abort):
                with display.progress(int(start.usage.jobs), plan.jobs, fleet.clock):
                    loop.run()
                # After any other failure a model may be half updated, so the last checkpoint stays the last.
                if trainer.failure is None or isinstance(trainer.failure, SgcError):
                    trainer.save(self.meter.usage, loop.next_round)
        if trace := trace_of(folder.record, plan.workers):
            write_trace(folder.trace, trace)
        if trainer.failure:
            raise trainer.failure
        return loop, trainer.position

    def conclude(self, loop: Loop, end: Position) -> Training:
        plan, fleet, usage = self.plan, self.fleet, end.usage
        models = [finish(learner, self.folder.weights, self.display) for learner in self.learners]
        notes = [*(plan.notes_after(usage.rounds) if fleet.clock == "simulated" else ()), *loop.advisor.switches]
        if loop.over_budget:
            notes.append(f"Stopped to stay within --max-cost. {self.how_to_resume} --max-cost DOLLARS")
        elif self.display.shows_hints and not plan.auto:
            notes += loop.advisor.hints(plan.spec)
        result = Training(
            **summarise(loop.scheduler.spec, self.meter.workload, usage, fleet.clock),
            notes=tuple(notes),
            out=str(self.folder.path),
            fleet=fleet.name,
            models=models,
            max_gradient_error=end.max_gradient_error,
            dispatch_seconds=usage.dispatch_seconds / max(1, usage.rounds),
            decode_seconds=end.decode_seconds / max(1, usage.jobs),
            bandwidth_mbps=plan.settings.bandwidth or fleet.bandwidth_mbps(),
            stopped="max-cost" if loop.over_budget else None,
        )
        write_json(self.folder.result, result.to_dict())
        return result
