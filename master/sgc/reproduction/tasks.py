"""These are the long computations of a reproduction. Each runs in another process, so it gets only settings."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from sgc.coding.specs import OwnSpec, RoundSpec, describe
from sgc.config.settings import ModelSettings, RunSettings
from sgc.estimates.latency.call_latency import Latencies, built_in_trace
from sgc.estimates.latency.traces import Trace
from sgc.planning.own_coding import scheme_to_tune
from sgc.planning.plan import Plan
from sgc.planning.plan_builder import make_plan
from sgc.planning.simulation import simulate
from sgc.planning.tuning.candidates import Candidates
from sgc.planning.tuning.screening import screen_rounds
from sgc.reproduction import published
from sgc.scheduling.events import Event
from sgc.scheduling.instructions import Decode, Instruction, RoundEnded
from sgc.scheduling.scheduler import Scheduler
from sgc.scheduling.unit import UnitPlan

LEARNING_RATE = 0.001
"""The paper gives no rate. This is Adam's usual one."""


class Setup(NamedTuple):
    settings: RunSettings
    is_resnet: bool = False
    """Without a trace, the calls then take as long as those of ResNet-18."""

    def changed(self, **changes: object) -> "Setup":
        return self._replace(settings=self.settings.model_copy(update=changes))

    def plan(self) -> Plan:
        settings = self.settings
        if settings.trace or not self.is_resnet:
            return make_plan(settings)
        return make_plan(settings, built_in_trace(settings.workers or 1, settings.seed, calls=published.RESNET_CALLS))


@dataclass
class Run:
    """These are the times of one run, whether it was simulated or trained."""

    job_ends: list[float] = field(default_factory=list)
    first_models_ends: list[float] = field(default_factory=list)
    first_models_losses: list[float] = field(default_factory=list)
    """Only a trained run has these."""
    round_seconds: list[float] = field(default_factory=list)
    wait_outs: int = 0

    @property
    def seconds(self) -> float:
        return self.job_ends[-1]

    def add_job(self, model: int, time: float) -> None:
        self.job_ends.append(time)
        if model == 0:
            self.first_models_ends.append(time)

    def add_round(self, seconds: float, *, waited: bool) -> None:
        self.round_seconds.append(seconds)
        self.wait_outs += waited


class Guess(NamedTuple):
    """This is the estimated time of one setting of a scheme."""

    family: str
    scheme: str
    parameters: dict[str, object]
    seconds: float


def simulated_run(setup: Setup, uncoded_rounds: int = 0) -> Run:
    """The run switches to its scheme after `uncoded_rounds`."""
    plan = setup.plan()
    run = Run()

    def watch(scheduler: Scheduler, message: Instruction | Event) -> None:
        if isinstance(message, Decode):
            run.add_job(message.job.model, message.time)
        elif isinstance(message, RoundEnded):
            run.add_round(message.time - message.started_at, waited=message.waited)
            if len(run.round_seconds) == uncoded_rounds:
                scheduler.switch(plan.spec)

    first = RoundSpec("uncoded", plan.workers) if uncoded_rounds else plan.spec
    simulate(first, plan.workload(), plan.latencies, watch)
    return run


def first_rounds(plan: Plan, rounds: int) -> Trace:
    """Return the first rounds of an uncoded run."""
    samples = plan.workload().scheduler_config.batch_size / plan.workers
    base = np.array([plan.latencies.row(number)[: plan.workers] for number in range(rounds)])
    return Trace(base + plan.latencies.slope * samples, np.full(base.shape, samples), np.ones(base.shape, bool))


def guesses(setup: Setup, rounds: int, own_schemes: tuple[str, ...]) -> list[Guess]:
    """Estimate every setting on the first rounds, as the paper does to choose its parameters."""
    plan = setup.changed(scheme="uncoded").plan()
    workload = plan.workload().cut_to(rounds)
    latencies = Latencies(first_rounds(plan, rounds), plan.latencies.slope, plan.settings.seed)
    owns = [scheme_to_tune(setup.changed(scheme=text).settings, {}, plan.workers) for text in own_schemes]
    candidates = Candidates(plan.code, plan.models, list(filter(None, owns)))
    return [
        Guess(spec.family, describe(spec, plan.workers), dict(spec.parameters()), seconds * rounds)
        for spec, seconds, *_ in screen_rounds(workload, latencies, candidates, plan.workers)
        if isinstance(spec, RoundSpec | OwnSpec)
    ]


def training_losses(steps: int, batch_size: int, seed: int) -> list[float]:
    """Train the first CNN. Every scheme gives it the exact gradient, so one run stands for them all."""
    from sgc.models.resolver import resolve_models
    from sgc.usercode.running import preserve_global_state
    from sgc_worker.train.batch_loader import call, micro_batches

    with preserve_global_state():
        definition = resolve_models([ModelSettings(model="cnn", lr=LEARNING_RATE)], seed=seed)[0].definition
        trainer = replace(definition, channels_last=True).trainer(UnitPlan(steps=steps, batch_size=batch_size))
        losses = []
        for step in range(steps):
            rows = trainer.next_rows()
            total = 0.0
            # Small passes stay in the processor's cache, and take half the time of one large pass.
            for piece in micro_batches(0, len(rows), definition.settings.micro_batch, pairs=False):
                inputs, targets = trainer.loader.take(rows, [piece], seed)
                loss, _ = trainer.loss(call(trainer.model, inputs), targets)
                (loss / len(rows)).backward()
                total += loss.item()
            trainer.optimizer.step(step)
            trainer.progress.count(total, len(rows))
            losses.append(total / len(rows))
    return losses
