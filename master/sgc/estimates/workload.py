"""A `Workload` is a run as the planner sees it: how many gradients, how large, and at what bandwidth."""

import functools
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Literal, Self

from sgc.estimates.cost.prices import Prices
from sgc.estimates.detached_master import CHECKPOINT_SHARE, DetachedMaster
from sgc.estimates.latency.store_latency import bytes_per_second
from sgc.scheduling import halving
from sgc.scheduling.config import ReduceConfig, SchedulerConfig, split_evenly
from sgc.scheduling.instructions import Segment, Slice, Task
from sgc.scheduling.unit import Size, StoredArray, Unit, UnitPlan, units_by_call, units_of
from sgc_worker.runtime.lambda_layer import UNPACKED_BYTES
from sgc_worker.train.progress import EvalSchedule
from sgc_worker.wire.protocol import REPORT_BYTES, WireDtype, fits_response

CNN_PARAMETERS = 269_998
MEMORY_MB = 2048

Decoding = Literal["auto", "master", "fleet"]
Objective = Literal["time", "cost"]

MAX_AMPLIFICATION: dict[WireDtype, float] = {"float32": 500.0, "float16": 7.0, "bfloat16": 1.0}
"""The cyclic code may multiply each dtype's rounding error by this much, which gives about 2e-3 at most."""

_OUTPUT_BYTES = 2**19
"""A response has at most about this much of what a function has printed."""

SCRATCH_MB = 2048
LARGEST_SCRATCH_MB = 10_240
ROOM_BYTES = SCRATCH_MB * 2**20 - UNPACKED_BYTES


@dataclass(frozen=True, kw_only=True)
class Workload:
    workers: int
    unit_plans: tuple[UnitPlan, ...]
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
    copies_data: bool = True
    """This is false for workers that read the data where it is."""
    room_bytes: int = ROOM_BYTES
    """A worker's own disk has this much room for data."""
    environment_bytes: int = 0
    """Each new worker downloads this much of packages and files."""
    environment_reads: int = 0
    environment_disk_bytes: int = 0
    environment_seconds: float = 0.0
    """It takes this long to fetch, unpack and import them, if it has the network to itself."""
    store_on_efs: bool = False
    """There is no bucket, so even a worker's own copy of the data is read from EFS."""

    @property
    def models(self) -> int:
        return len(self.unit_plans)

    @functools.cached_property
    def solo_workers(self) -> int:
        """Count the workers that `solo` keeps busy. A stack needs only one."""
        return min(self.workers, len(units_by_call(units_of(self.unit_plans))))

    @functools.cached_property
    def mean_size(self) -> Size:
        return Size(
            *(sum(values) // self.models for values in zip(*(plan.size for plan in self.unit_plans), strict=True))
        )

    @functools.cached_property
    def datasets(self) -> set[tuple[StoredArray, ...]]:
        """Return each distinct set of arrays that a worker has to copy for some unit."""
        return {plan.arrays for plan in self.unit_plans if plan.arrays and self.copies_data}

    @functools.cached_property
    def uncopied(self) -> dict[tuple[StoredArray, ...], list[StoredArray]]:
        """Return the arrays that do not fit a worker's disk, for each data set that has any."""
        found = ((arrays, uncopied(arrays, self.room_bytes - self.environment_disk_bytes)) for arrays in self.datasets)
        return {arrays: left for arrays, left in found if left}

    @functools.cached_property
    def staged_bytes(self) -> int:
        return sum({each.digest: each.size_bytes for arrays in self.uncopied.values() for each in arrays}.values())

    @functools.cached_property
    def copied_bytes(self) -> int:
        """Return the bytes that each worker copies at its cold start."""
        everything = sum({each.digest: each.size_bytes for arrays in self.datasets for each in arrays}.values())
        return min(everything - self.staged_bytes, self.room_bytes)

    def copy_seconds(self, workers: int) -> float:
        """Return the time that this many new workers take to copy the data and the environment, all at once."""
        rate = bytes_per_second(workers, in_vpc=self.in_vpc)
        alone = self.environment_bytes / bytes_per_second(1, in_vpc=self.in_vpc)
        return (self.copied_bytes + self.environment_bytes) / rate + max(0.0, self.environment_seconds - alone)

    def efs_bytes(self, task: Task) -> int:
        """Return the most that the task reads of data which is too large to copy."""
        if not self.uncopied:
            return 0
        if not task.segments:
            return max(self._efs_bytes(unit, task.samples, 0) for unit in task.units)
        total = 0
        for segment in task.segments:
            unit_plan = segment.unit.plan
            trained = (segment.stop - segment.start) * unit_plan.batch_size
            scored = unit_plan.validation_rows * unit_plan.evaluations_between(segment.start, segment.stop)
            total += self._efs_bytes(segment.unit, trained, scored)
        return total

    def _efs_bytes(self, unit: Unit, trained: int, scored: int) -> int:
        arrays = self.uncopied.get(unit.plan.arrays, ())
        return sum(each.efs_bytes_per_row * (scored if each.validation else trained) for each in arrays)

    @property
    def jobs(self) -> int:
        return sum(unit_plan.steps for unit_plan in self.unit_plans)

    @functools.cached_property
    def expected_steps(self) -> int:
        """Return the steps that halving leaves, if no model stops for another reason."""
        factor = self.scheduler_config.halving
        if not factor:
            return self.jobs
        units = units_of(self.unit_plans)
        steps = {unit: unit.plan.steps for unit in units}
        for trials in halving.trials_by_contest(units).values():
            rungs = len(trials[0][0].plan.eval_schedule.rungs)
            ties = [((0.0, 0.0),) * rungs] * len(trials)
            for rung in reversed(range(rungs)):
                _, losers = halving.decide(ties, [rung + 1] * len(trials), factor)
                for unit in (unit for trial in losers for unit in trials[trial]):
                    steps[unit] = min(steps[unit], unit.plan.eval_schedule.rungs[rung])
        return sum(steps.values())

    def with_plans(self, unit_plans: tuple[UnitPlan, ...], *, pairs: bool = False) -> Self:
        config = self.scheduler_config
        batch_size = max(plan.batch_size for plan in unit_plans)
        config = replace(config, batch_size=batch_size, pairs=config.pairs or pairs)
        return replace(self, unit_plans=unit_plans, scheduler_config=config)

    @property
    def checkpoint_bytes(self) -> int:
        return sum(plan.checkpoint_bytes for plan in self.unit_plans)

    @property
    def weights_bytes(self) -> int:
        return sum(plan.size.weights for plan in self.unit_plans)

    def cut_to(self, jobs: int) -> Self:
        """Return a shorter workload with no evaluations, for finding out what one step takes."""
        pairs = zip(self.unit_plans, split_evenly(jobs, self.models), strict=True)
        return replace(
            self, unit_plans=tuple(replace(each, steps=steps, eval_schedule=EvalSchedule()) for each, steps in pairs)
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
        return ReduceConfig(self.workers, starts_early)

    def sum_bytes(self, size: Size) -> int:
        """Return the bytes of a gradient that the fleet has reduced."""
        return size.gradient if self.sums_are_halved else size.weights

    def segment_bytes(self, segment: Segment) -> int:
        """Return the size of each checkpoint that the segment moves. An evaluation moves only the weights."""
        if segment.trains:
            return segment.unit.plan.checkpoint_bytes
        return segment.unit.plan.size.weights

    def result_bytes(self, task: Task) -> tuple[int, int]:
        """Return the bytes of a task's result that go in the response, and those that go through the store."""
        if task.is_open_ended:
            return REPORT_BYTES + _OUTPUT_BYTES, 0
        if task.slice:
            return 0, self.sum_bytes(task.slice.job.unit.plan.size) // task.slice.job.slices
        size = sum([shard.job.unit.plan.size.gradient for shard in task.shards])
        if fits_response(size, raw=True) and not task.is_reduced_by_fleet:
            return size, 0
        return 0, size

    def term_bytes(self, reduce_slice: Slice) -> int:
        """Return the bytes that a call reads in order to reduce this slice."""
        return len(reduce_slice.terms) * reduce_slice.job.unit.plan.size.gradient // reduce_slice.job.slices


def uncopied(arrays: Iterable[StoredArray], room_bytes: int) -> list[StoredArray]:
    """Return those of one model's arrays that do not fit. The smallest are copied first."""
    arrays = sorted(arrays, key=lambda each: each.size_bytes)
    copied = set()
    for array in arrays:
        if array.digest not in copied and array.size_bytes <= room_bytes:
            copied.add(array.digest)
            room_bytes -= array.size_bytes
    return [array for array in arrays if array.digest not in copied]
