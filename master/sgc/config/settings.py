"""Every setting, with its limits and its help text. None means that it follows from the others."""

from dataclasses import dataclass
from typing import Any, Literal, get_args, get_origin

from pydantic import BaseModel, ConfigDict, Field, JsonValue, ValidationInfo, field_validator

from sgc.coding.codes import CodeName
from sgc.errors import InputError
from sgc.planning.prices import Prices
from sgc.planning.workload import CNN_PARAMETERS, MEMORY_MB
from sgc.scheduling.rounds import Close
from sgc_worker.protocol import Wire

MAX_WORKERS = 4096
MAX_MODELS = 256
MAX_NAME = 200
MAX_JOBS = 10_000_000
MAX_BATCH_SIZE = 2**22


def _setting(default: Any, text: str, **limits: Any) -> Any:
    return Field(default, description=text, **limits)


class _Settings(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, str_strip_whitespace=True)

    @field_validator("*", mode="before")
    @classmethod
    def _tidy(cls, value: Any, info: ValidationInfo) -> Any:
        kind = cls.model_fields[info.field_name or ""].annotation
        if isinstance(value, bool) and {int, float} & {kind, *get_args(kind)}:
            raise ValueError("it must be a number")
        return value.strip().lower() if isinstance(value, str) and get_origin(kind) is Literal else value


class ModelSettings(_Settings):
    """Each `[[model]]` may have its own."""

    name: str | None = _setting(None, "The model's name in tables.", max_length=MAX_NAME)
    model: str | None = _setting(None, "cnn, mlp, resnet18 or FILE.py:NAME. Default: cnn for images, else mlp.")
    args: dict[str, JsonValue] = _setting({}, "Keyword arguments for the model.")
    loss: str | None = _setting(None, "cross-entropy, mse or FILE.py:NAME. Default: whichever suits the targets.")
    loss_args: dict[str, JsonValue] = _setting({}, "Keyword arguments for the loss.")
    data: str = _setting("digits", "digits (5,000 built in), mnist (downloaded), or a path.", min_length=1)
    target: str | None = _setting(None, "A table's label column.")
    drop: str | None = _setting(None, "A table's columns to leave out, separated by commas.")
    image_size: int | None = _setting(None, "Crop and scale a folder's images to this square.", ge=1, le=4096)
    validation: float | None = _setting(
        None, "The share held out, 0 for none. Default: the data's own test part, else 0.1.", ge=0, lt=1
    )
    optimizer: Literal["adam", "adamw", "sgd"] = _setting("adam", "The optimizer.")
    lr: float = _setting(0.003, "The learning rate.", ge=0, le=1e30)
    momentum: float | None = _setting(None, "SGD's momentum (default 0), or Adam's first beta (0.9).", ge=0, lt=1)
    weight_decay: float | None = _setting(None, "Default: 0.01 for adamw, else 0.", ge=0, le=1e6)
    schedule: Literal["constant", "linear", "cosine"] = _setting("constant", "How the learning rate falls.")
    warmup: int = _setting(0, "Steps over which the learning rate rises.", ge=0)
    clip: float | None = _setting(None, "The largest L2 norm of a gradient.", gt=0)
    micro_batch: int = _setting(256, "The most samples in one forward pass.", ge=1)


class RunSettings(_Settings):
    scheme: str | None = _setting(
        None,
        "uncoded, gc:s=15, sr-sgc:B=2,W=3,lambda=23, m-sgc:B=1,W=2,lambda=27, hedged:shards=16,copies=3 or auto. "
        "A bare name suits --workers. Default: m-sgc, or hedged for one model.",
    )
    code: CodeName = _setting("groups", "The gradient code.")
    close: Close = _setting("early", "When a round ends: by the paper's rule, or as early as is safe.")
    mu: float = _setting(1.0, "A straggler is slower than (1 + mu) times the fastest call.", ge=0, le=1e6)
    workers: int | None = _setting(None, "Calls at once. Default: the trace's, else 32.", ge=1, le=MAX_WORKERS)
    models: int | None = _setting(None, "Models trained side by side. Default: 4, or the sweep's.", ge=1, le=MAX_MODELS)
    jobs: int | None = _setting(None, "Gradients over all models. Default: 50 for each.", ge=1, le=MAX_JOBS)
    batch_size: int | None = _setting(None, "Samples in a gradient. Default: 16 a worker.", ge=1, le=MAX_BATCH_SIZE)
    seed: int = _setting(0, "Seeds weights, batches, dropout and simulated latencies.", ge=0, lt=2**63)
    wire: Wire = _setting("float32", "The gradients' type in transit.")

    trace: str | None = _setting(None, "Latencies for the simulated clock. Default: the built-in model.")
    seconds_per_sample: float | None = _setting(
        None, "The latency that a sample adds. Default: fitted to the trace, else 0.00055.", ge=0, le=3600
    )
    bandwidth: float | None = _setting(None, "The master's link in Mbit/s. Default: unlimited, or measured.", ge=1e-3)
    parameters: int = _setting(CNN_PARAMETERS, "The size of a simulated model.", ge=1, le=10**12)
    memory_mb: int = _setting(MEMORY_MB, "A simulated worker's memory, for the cost.", ge=128, le=10_240)
    in_region: bool = _setting(False, "Price a simulated master inside the VPC, not a laptop.")
    prices: Prices = _setting(Prices(), "Dollar prices to override.")
    objective: Literal["time", "cost"] = _setting("time", "What tuning makes least.")
    fixed_workers: bool = _setting(False, "Tune round schemes at --workers only, as the paper does.")
    probe_rounds: int = _setting(10, "Uncoded rounds that `auto` runs before it tunes.", ge=1, le=10_000)

    fleet: Literal["auto", "local", "lambda"] = _setting("auto", "Where the workers run.")
    stack: str | None = _setting(None, "The deployed stack. Default: the one in samconfig.toml.")
    function: str | None = _setting(None, "A function to use with --store, in place of a stack.")
    store: str | None = _setting(None, "The folder or s3:// URL that the function reads.")
    call_timeout: float = _setting(300.0, "Seconds after which any call counts as failed.", gt=0, le=900)

    verify: bool = _setting(False, "Also compute each gradient in one process, and report the largest error.")
    max_cost: float | None = _setting(None, "Stop at a checkpoint before spending more dollars than this.", ge=0)
    checkpoint_seconds: float = _setting(3.0, "The time between checkpoints.", ge=0)
    out: str | None = _setting(None, "The run's folder. Default: a new one in runs/.", min_length=1)

    def check_fleet(self) -> None:
        if bool(self.function) != bool(self.store):
            raise InputError("--function and --store go together; give both, or neither to use the stack")
        if self.function and self.stack:
            raise InputError("--stack and --function both name the workers; give one")


@dataclass(frozen=True)
class Config:
    run: RunSettings
    models: list[ModelSettings]

    def with_run(self, **changes: Any) -> "Config":
        return Config(self.run.model_copy(update=changes), self.models)
