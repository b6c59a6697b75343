"""A `Plan` holds a run's settings with every default filled in, and what follows from them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from sgc.coding.specs import Spec, describe
from sgc.config.run_config import ModelPlace
from sgc.config.settings import ModelSettings, RunSettings
from sgc.estimates import detached_master
from sgc.estimates.data_placement import StoredArray
from sgc.estimates.detached_master import DetachedMaster
from sgc.estimates.latency.call_latency import DEFAULT_SLOPE, Latencies
from sgc.estimates.latency.store_latency import bytes_per_second
from sgc.estimates.workload import MAX_AMPLIFICATION, Size, Workload
from sgc.planning.unit_plans import ModelStats, make_model_plans, require_within_limit
from sgc.scheduling.config import (
    ModelPlan,
    SchedulerConfig,
    SegmentConfig,
    StackPlan,
    at_speeds,
    models_by_call,
    with_stacks,
)
from sgc_worker.train.metrics import Metric
from sgc_worker.wire.protocol import dtype_of_sums

NO_SLOPE_NOTE = f"The trace's loads give no slope, so each sample adds {DEFAULT_SLOPE} s; --seconds-per-sample sets it."
_MEASURED = "Each sample adds {:.2g} s: the model's cost as measured here, scaled to a worker by the paper's CNN."


@dataclass(frozen=True, kw_only=True)
class Plan:
    settings: RunSettings
    """These settings have every default filled in."""
    spec: Spec
    """This is the scheme. Under `auto`, it is the scheme to start with."""
    auto: bool
    sizes_are_given: bool
    """True if the user gave a length or a batch size.

    Otherwise, models on the user's data get sizes that suit the data.
    """
    batch_size_is_given: bool = False
    workers: int
    model_plans: tuple[ModelPlan, ...]
    parameters: tuple[int, ...]
    latencies: Latencies
    slope_is_assumed: bool
    """True if neither a setting nor the trace gives the time per sample."""
    notes: tuple[str, ...]
    """These notes tell the user where the latencies come from."""
    arrays: tuple[tuple[StoredArray, ...], ...] = ()
    later_models: tuple[int, ...] = ()
    """The run will add waves of this many models, once it knows the scores of the models that it has."""

    @property
    def models(self) -> int:
        return len(self.model_plans)

    @property
    def jobs(self) -> int:
        return sum(model_plan.steps for model_plan in self.model_plans)

    @property
    def later_share(self) -> float:
        """Return the models that are still to come, as a multiple of those that the plan has."""
        return sum(self.later_models) / self.models

    @property
    def busy_workers(self) -> int:
        return self.spec.busy_workers(len(models_by_call(self.model_plans)))

    @property
    def may_pick_solo(self) -> bool:
        return self.settings.solo and self.settings.close != "paper"

    @property
    def may_stack(self) -> bool:
        """`--debug` runs one model at a time."""
        return not (self.spec.data_parallel or self.settings.debug)

    def under(self, spec: Spec) -> "Plan":
        settings = self.settings.model_copy(update={"scheme": describe(spec, self.workers)})
        return replace(self, settings=settings, spec=spec, auto=False)

    def stacked(self, stacks: Sequence[StackPlan | None]) -> "Plan":
        return replace(self, model_plans=with_stacks(self.model_plans, stacks))

    def with_later_waves(self) -> "Plan":
        """Return the whole run's plan, for a simulation. The first wave's models stand in for the later ones."""
        model_plans = list(self.model_plans)
        copied = list(range(self.models))
        for wave, count in enumerate(self.later_models, model_plans[-1].wave + 1):
            for position in range(count):
                lap, model = divmod(position, self.models)
                old = self.model_plans[model]
                trial = None if old.trial is None else lap * self.models + old.trial
                lap_start = len(model_plans) - model
                stack = old.stack and old.stack._replace(first_model=lap_start + old.stack.first_model)
                model_plans.append(replace(old, wave=wave, trial=trial, stack=stack))
                copied.append(model)
        return replace(
            self,
            model_plans=tuple(model_plans),
            parameters=tuple(self.parameters[model] for model in copied),
            arrays=tuple(self.arrays[model] for model in copied if self.arrays),
            later_models=(),
        )

    def fitted(
        self,
        models: Sequence[ModelSettings],
        places: Sequence[ModelPlace],
        model_stats: Sequence[ModelStats],
        metric: str | None,
        watched: Metric | None,
    ) -> "Plan":
        """Return the plan for the real models, in place of the assumed ones.

        `metric` ranks the models at the end. If `watched` is given, that ranks them during training.
        """
        if self.settings.adds_models or any(model.has_length for model in models):
            jobs = None
        else:
            jobs = self.settings.jobs
        settings = self.settings.model_copy(update={"metric": metric, "jobs": jobs})
        model_plans = make_model_plans(settings, models, places, model_stats, self.latencies.slope, watched)
        require_within_limit(models, round(sum(each.steps for each in model_plans) * (1 + self.later_share)))
        parameters, arrays = zip(*((stat.parameters, stat.arrays) for stat in model_stats), strict=True)
        return replace(self, settings=settings, model_plans=model_plans, parameters=parameters, arrays=arrays)

    def with_sample_seconds(self, sample_seconds: Sequence[float]) -> "Plan":
        """Return the plan with each model's own time per sample on a worker, unless a better figure is known."""
        if not self.slope_is_assumed:
            return self
        model_plans = at_speeds(self.model_plans, sample_seconds)
        samples = [model_plan.steps * model_plan.batch_size for model_plan in model_plans]
        slope = float(np.average(sample_seconds, weights=samples))
        notes = (*(note for note in self.notes if note != NO_SLOPE_NOTE), _MEASURED.format(slope))
        return replace(self, model_plans=model_plans, latencies=self.latencies.with_slope(slope), notes=notes)

    def workload(self, *, pairs: bool = False) -> Workload:
        run = self.settings
        scheduler_config = SchedulerConfig(
            batch_size=max(model_plan.batch_size for model_plan in self.model_plans),
            code=run.code,
            close=run.close,
            mu=run.mu,
            max_amplification=MAX_AMPLIFICATION[run.wire],
            pairs=pairs,
            halving=run.halving,
            segment_config=SegmentConfig(
                overhead_seconds=max(0.0, self.latencies.typical_seconds(0)),
                store_seconds_per_byte=1 / bytes_per_second(min(self.workers, self.models), in_vpc=run.efs),
                downloads=not run.detach,
                longest_seconds=min(SegmentConfig.longest_seconds, run.call_timeout / 4),
                verify=run.verify,
            ),
        )
        return Workload(
            workers=self.workers,
            model_plans=self.model_plans,
            sizes=tuple(Size.of(count, run.wire) for count in self.parameters),
            scheduler_config=scheduler_config,
            objective=run.objective,
            bandwidth_mbps=detached_master.BANDWIDTH_MBPS if run.detach else run.bandwidth,
            detached=DetachedMaster() if run.detach else None,
            in_vpc=run.efs,
            in_region=run.in_region,
            decode=run.decode,
            sums_are_halved=dtype_of_sums(run.wire) != "float32",
            through_efs=None if run.in_region else False,
            memory_mb=run.memory_mb,
            prices=run.prices,
            arrays=self.arrays,
        )

    def notes_after(self, rounds: float) -> tuple[str, ...]:
        if not self.settings.trace or rounds <= self.latencies.rounds:
            return self.notes
        return (
            *self.notes,
            f"The trace has {self.latencies.rounds} rounds and the run {rounds:.0f}, "
            f"so the rest were resampled from it with seed {self.settings.seed}.",
        )
