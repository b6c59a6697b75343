"""A `Workload` is a run as the planner sees it: how many gradients, how large, and at what bandwidth."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Literal, NamedTuple, Self

from sgc.estimates.cost.prices import Prices
from sgc.estimates.data_placement import ROOM_BYTES, StoredArray, uncopied
from sgc.estimates.detached_master import CHECKPOINT_SHARE, DetachedMaster
from sgc.estimates.latency.store_latency import bytes_per_second
from sgc.scheduling import halving
from sgc.scheduling.config import (
    ModelPlan,
    ReduceConfig,
    SchedulerConfig,
    StackPlan,
    models_by_call,
    split_evenly,
    with_stacks,
)
from sgc.scheduling.instructions import Segment, Slice, Task
from sgc_worker.train.progress import EvalSchedule
from sgc_worker.wire.protocol import WireDtype, fits_response

CNN_PARAMETERS = 269_998
MEMORY_MB = 2048
_CURVE_POINTS = 10
_TRAINED_PER_EVALUATED_SAMPLE = 10
"""An evaluation counts as cheap if the model has trained on this many times as many samples since the last one."""

Decoding = Literal["auto", "master", "fleet"]
Objective = Literal["time", "cost"]

MAX_AMPLIFICATION: dict[WireDtype, float] = {"float32": 500.0, "float16": 7.0, "bfloat16": 1.0}
"""The cyclic code may multiply each dtype's rounding error by this much, which gives about 2e-3 at most."""


class Size(NamedTuple):
    """These are the bytes of one model's weights and of one partial gradient."""

    weights: int
    gradient: int

    @classmethod
    def of(cls, parameters: int, wire: WireDtype) -> Self:
        return cls(4 * parameters, (4 if wire == "float32" else 2) * parameters)

    @property
    def stored(self) -> bool:
        return not fits_response(self.gradient, raw=True)


@dataclass(frozen=True, kw_only=True)
class Workload:
    workers: int
    model_plans: tuple[ModelPlan, ...]
    sizes: tuple[Size, ...]
    scheduler_config: SchedulerConfig
    objective: Objective = "time"
    bandwidth_mbps: float | None = None
    uplink_mbps: float | None = None
    """This is set only where the upload rate was measured separately."""
    in_region: bool = False
    """The master is in the VPC, so nothing leaves the region."""
    detached: DetachedMaster | None = None
    """The master is a function outside the VPC. It leaves the checkpoints of `solo` in the store."""
    in_vpc: bool = True
    """The workers are in a VPC, whose bandwidth they share."""
    decode: Decoding = "master"
    sums_are_halved: bool = False
    """The fleet sends its sums in 16 bits, like the partial gradients."""
    through_efs: bool | None = False
    """Weights and results go through EFS in place of S3. None leaves the choice to `planning/reduce_placement.py`."""
    memory_mb: int = MEMORY_MB
    prices: Prices = field(default_factory=Prices)
    arrays: tuple[tuple[StoredArray, ...], ...] = ()
    """Each model has its arrays here, if its data is known."""
    room_bytes: int = ROOM_BYTES
    """A worker's own disk has this much room for data."""
    store_on_efs: bool = False
    """There is no bucket, so even a worker's own copy of the data is read from EFS."""

    @property
    def models(self) -> int:
        return len(self.sizes)

    @functools.cached_property
    def solo_workers(self) -> int:
        """Count the workers that `solo` keeps busy. A stack needs only one."""
        return min(self.workers, len(models_by_call(self.model_plans)))

    @functools.cached_property
    def mean_size(self) -> Size:
        return Size(*(sum(values) // self.models for values in zip(*self.sizes, strict=True)))

    @functools.cached_property
    def uncopied(self) -> dict[int, list[StoredArray]]:
        """Return the arrays that do not fit a worker's disk, for each model that has any."""
        found = ((model, uncopied(array, self.room_bytes)) for model, array in enumerate(self.arrays))
        return {model: left for model, left in found if left}

    @functools.cached_property
    def staged_bytes(self) -> int:
        return sum({each.digest: each.size_bytes for arrays in self.uncopied.values() for each in arrays}.values())

    @functools.cached_property
    def copied_bytes(self) -> int:
        """Return the bytes that each worker copies at its cold start."""
        everything = sum({each.digest: each.size_bytes for array in self.arrays for each in array}.values())
        return min(everything - self.staged_bytes, self.room_bytes)

    def copy_seconds(self, workers: int) -> float:
        """Return the time that this many new workers take to copy the data, all at once."""
        return self.copied_bytes / bytes_per_second(workers, in_vpc=self.in_vpc)

    def efs_bytes(self, task: Task) -> int:
        """Return the most that the task reads of data which is too large to copy."""
        if not self.uncopied:
            return 0
        if not task.segments:
            return max(self._efs_bytes(model, task.samples, 0) for model in task.models)
        total = 0
        for segment in task.segments:
            model_plan = self.model_plans[segment.model]
            trained = (segment.stop - segment.start) * model_plan.batch_size
            scored = model_plan.validation_rows * model_plan.evaluations_between(segment.start, segment.stop)
            total += self._efs_bytes(segment.model, trained, scored)
        return total

    def _efs_bytes(self, model: int, trained: int, scored: int) -> int:
        arrays = self.uncopied.get(model, ())
        return sum(each.efs_bytes_per_row * (scored if each.validation else trained) for each in arrays)

    @property
    def jobs(self) -> int:
        return sum(model_plan.steps for model_plan in self.model_plans)

    @functools.cached_property
    def expected_steps(self) -> int:
        """Return the steps that halving leaves, if no model stops for another reason."""
        factor = self.scheduler_config.halving
        if not factor:
            return self.jobs
        steps = [model_plan.steps for model_plan in self.model_plans]
        for trials in halving.trials_by_contest(self.model_plans).values():
            rungs = len(self.model_plans[trials[0][0]].eval_schedule.rungs)
            ties = [((0.0, 0.0),) * rungs] * len(trials)
            for rung in reversed(range(rungs)):
                _, losers = halving.decide(ties, [rung + 1] * len(trials), factor)
                for model in (model for trial in losers for model in trials[trial]):
                    steps[model] = min(steps[model], self.model_plans[model].eval_schedule.rungs[rung])
        return sum(steps)

    def with_models(
        self,
        model_plans: Sequence[ModelPlan],
        sizes: Sequence[Size],
        arrays: Sequence[tuple[StoredArray, ...]],
        *,
        pairs: bool,
    ) -> Self:
        """Return the workload with these models added."""
        config = self.scheduler_config
        batch_size = max([config.batch_size, *(model_plan.batch_size for model_plan in model_plans)])
        return replace(
            self,
            model_plans=(*self.model_plans, *model_plans),
            sizes=(*self.sizes, *sizes),
            arrays=(*self.arrays, *arrays),
            scheduler_config=replace(config, batch_size=batch_size, pairs=config.pairs or pairs),
        )

    def caught_up_with(self, other: "Workload") -> Self:
        """Return the workload with the models that the other has beyond its own."""
        known = self.models
        added = (other.model_plans[known:], other.sizes[known:], other.arrays[known:])
        return self.with_models(*added, pairs=other.scheduler_config.pairs)

    def stacked(self, stacks: Sequence[StackPlan | None]) -> Self:
        return replace(self, model_plans=with_stacks(self.model_plans, stacks))

    def for_solo(self) -> Self:
        """Under `solo`, workers evaluate a model at its end, and a few times on the way if that costs little."""

        return replace(self, model_plans=tuple(map(_with_evaluations, self.model_plans)))

    def cut_to(self, jobs: int) -> Self:
        """Return a shorter workload with no evaluations, for finding out what one step takes."""
        pairs = zip(self.model_plans, split_evenly(jobs, self.models), strict=True)
        return replace(
            self, model_plans=tuple(replace(each, steps=steps, eval_schedule=EvalSchedule()) for each, steps in pairs)
        )

    @property
    def seconds_per_byte(self) -> float:
        if self.bandwidth_mbps:
            return 8e-6 / self.bandwidth_mbps
        return 0.0

    @property
    def uplink_seconds_per_byte(self) -> float:
        if self.uplink_mbps:
            return 8e-6 / self.uplink_mbps
        if self.detached:
            return self.seconds_per_byte / (1 - CHECKPOINT_SHARE)
        return self.seconds_per_byte

    @property
    def bandwidth_text(self) -> str:
        """Describe the master's connection in words."""
        if not self.bandwidth_mbps:
            return "unlimited bandwidth"
        down, up = (f"{float(f'{each or 0:.3g}'):,g}" for each in (self.bandwidth_mbps, self.uplink_mbps))
        if self.detached:
            return f"a detached master's {down} Mbit/s"
        if self.uplink_mbps:
            return f"the measured {down} Mbit/s down and {up} up"
        return f"{down} Mbit/s"

    @functools.cached_property
    def reduce_config(self) -> ReduceConfig | None:
        if self.decode != "fleet":
            return None
        # A call that starts early is billed while it waits. It polls for a new file, which NFS would cache as missing.
        starts_early = self.objective == "time" and not self.through_efs
        return ReduceConfig(self.workers, tuple(size.gradient for size in self.sizes), starts_early)

    def sum_bytes(self, size: Size) -> int:
        """Return the bytes of a gradient that the fleet has reduced."""
        return size.gradient if self.sums_are_halved else size.weights

    def segment_bytes(self, segment: Segment) -> int:
        """Return the size of each checkpoint that the segment moves. An evaluation moves only the weights."""
        if segment.trains:
            return self.model_plans[segment.model].checkpoint_bytes
        return self.sizes[segment.model].weights

    def result_bytes(self, task: Task) -> tuple[int, int]:
        """Return the bytes of a task's result that go in the response, and those that go through the store."""
        if task.slice:
            return 0, self.sum_bytes(self.sizes[task.slice.job.model]) // task.slice.job.slices
        size = sum([self.sizes[shard.job.model].gradient for shard in task.shards])
        if fits_response(size, raw=True) and not task.is_reduced_by_fleet:
            return size, 0
        return 0, size

    def term_bytes(self, reduce_slice: Slice) -> int:
        """Return the bytes that a call reads in order to reduce this slice."""
        return len(reduce_slice.terms) * self.sizes[reduce_slice.job.model].gradient // reduce_slice.job.slices


def _with_evaluations(model_plan: ModelPlan) -> ModelPlan:
    if not model_plan.validation_rows:
        return model_plan
    cheap = math.ceil(_TRAINED_PER_EVALUATED_SAMPLE * model_plan.validation_rows / model_plan.batch_size)
    every = model_plan.eval_schedule.every or max(math.ceil(model_plan.steps / _CURVE_POINTS), cheap)
    return replace(model_plan, eval_schedule=model_plan.eval_schedule._replace(every=every, last=model_plan.steps))
