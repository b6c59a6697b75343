"""This table times the master's own decoding, on this machine."""

import functools
import time

import torch

from sgc.config.settings import ModelSettings
from sgc.models.resolver import resolve_models
from sgc.planning.plan import Plan
from sgc.planning.simulation import simulate
from sgc.reproduction import published
from sgc.reproduction.experiment import Experiment
from sgc.reproduction.items import Item, mean_and_deviation
from sgc.scheduling.events import Event
from sgc.scheduling.instructions import Decode, Instruction, Job
from sgc.scheduling.scheduler import Scheduler
from sgc.scheduling.unit import UnitPlan
from sgc.training.data_parallel.aggregation import GradientAccumulator
from sgc.usercode.running import preserve_global_state
from sgc_worker.wire.tensors import PartialGradient

_TIMED_JOBS = 20


def decoding_times(experiment: Experiment) -> Item:
    runs = experiment.main_runs()
    rows = []
    with preserve_global_state():
        definition = resolve_models([ModelSettings(model="cnn")], seed=0)[0].definition
        shapes = [each.shape for each in definition.trainer(UnitPlan(steps=1, batch_size=1)).parameters]

        @functools.cache
        def result_at(place: int) -> PartialGradient:
            """Each result has its own memory, or the processor's cache would shorten the time."""
            return PartialGradient(1.0, 1.0, [torch.randn(shape) for shape in shapes], [1.0] * len(shapes))

        for entry in experiment.entries:
            if entry.paper == "uncoded" or not entry.has_rounds:
                continue
            timed = []
            for job in _decoded_jobs(entry.plan):
                results = {shard: result_at(place) for place, shard in enumerate(job.decoding())}
                started = time.perf_counter()
                accumulator = GradientAccumulator(len(shapes))
                for shard, result in results.items():
                    accumulator.add(shard, result)
                accumulator.finish(job, "float32")
                timed.append(1e3 * (time.perf_counter() - started))
            fastest = 1e3 * min(min(run.round_seconds) for run in runs[entry.label])
            paper = published.TABLE_4.get(entry.paper or "", [""] * 4)
            rows.append(
                [entry.label, *mean_and_deviation(timed, 1), f"{max(timed):.0f}", f"{fastest:.0f}", *map(str, paper)]
            )

    columns = ["decoding, ms", "deviation, ms", "longest, ms", "fastest round, ms"]
    header = ["Scheme", *map(str.capitalize, columns[:-1]), f"{experiment.clock} {columns[-1]}"]
    header += [f"Published {name}" for name in columns]
    notes = [
        f"One core of this machine decoded up to {_TIMED_JOBS} jobs, from random results of the CNN's size.",
        "That covers the solve for the coefficients, and the weighted sum. The stragglers are simulated.",
        "The fastest round is from the runs of Table 1.",
    ]
    return Item(status="measured", notes=notes, header=header, rows=rows)


def _decoded_jobs(plan: Plan) -> list[Job]:
    jobs = []

    def watch(_: Scheduler, message: Instruction | Event) -> None:
        if isinstance(message, Decode):
            jobs.append(message.job)

    simulate(plan.spec, plan.workload().cut_to(min(plan.jobs, _TIMED_JOBS)), plan.latencies, watch)
    return jobs
