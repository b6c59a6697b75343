"""These classes name the fields of a stored plan, and give their types. `plan_file` writes no other field.

A named tuple is stored as a list. A field that a stored plan lacks gets its default in the working class.
"""

from collections.abc import Sequence
from typing import TypedDict

from pydantic import JsonValue

from sgc.config.run_config import ModelPlace, Sweep
from sgc.config.settings import ModelSettings, RunSettings
from sgc.data.preprocessing.scaling import Scalings
from sgc.estimates.cost.prices import Prices
from sgc.estimates.detached_master import DetachedMaster
from sgc.estimates.workload import Decoding
from sgc.models.checks.mutable_state import MutableState
from sgc.models.definition import StepTime
from sgc.runs.folder import RunManifest
from sgc.scheduling.unit import Size, StackPlan, StoredArray
from sgc_worker.train.metrics import Metric, Problem
from sgc_worker.train.progress import EvalSchedule
from sgc_worker.wire.protocol import CodeRef, CollateSpec, Passes


class StoredPreparedRun(TypedDict):
    manifest: RunManifest
    sweep: Sweep | None
    bytecode: Sequence[str]
    warnings: Sequence[str]


class StoredPlan(TypedDict):
    settings: RunSettings
    auto: bool
    sizes_are_given: bool
    batch_size_is_given: bool
    workers: int
    slope_is_assumed: bool
    notes: tuple[str, ...]
    later_models: tuple[int, ...]


class StoredWorkload(TypedDict):
    """The launch has decided these. The rest of a workload follows from the plan."""

    bandwidth_mbps: float | None
    uplink_mbps: float | None
    in_region: bool
    detached: DetachedMaster | None
    in_vpc: bool
    decode: Decoding
    through_efs: bool | None
    memory_mb: int
    prices: Prices
    room_bytes: int
    store_on_efs: bool


class StoredUnit(TypedDict):
    step_time: StepTime | None


class StoredUnitPlan(TypedDict):
    steps: int
    batch_size: int
    sample_seconds: float
    eval_schedule: EvalSchedule
    validation_rows: int
    checkpoint_bytes: int
    size: Size
    arrays: tuple[StoredArray, ...]
    trial: int | None
    wave: int
    stack: StackPlan | None
    comparison_group: int
    loss_breaks_ties: bool


class StoredDefinition(TypedDict):
    index: int
    place: ModelPlace
    run_seed: int
    settings: ModelSettings
    architecture: CodeRef
    loss: CodeRef
    augment: CodeRef | None
    optimizer: CodeRef | None
    schedule: CodeRef | None
    collate: CollateSpec | None
    metric: CodeRef | None
    batch_scaling: str | None
    digests: dict[str, str]
    loader_batch_size: int | None
    problem: Problem
    scalings: Scalings
    classes: list[str] | None
    baseline: dict[str, float]
    metrics: tuple[Metric, ...]
    loss_ignores_targets: bool
    skipped_rows: tuple[int, ...]
    failure: str | None


class StoredTemplate(TypedDict):
    search: int
    values: dict[str, JsonValue]
    preparation: int


class StoredAnalysis(TypedDict):
    passes: Passes
    mutable: MutableState
    mixes_samples: bool
    pairs: bool
    by_chunks: bool
    collate: CollateSpec | None
