"""A spec is a scheme with its parameters. Users write one as text, such as `m-sgc:B=1,W=2,lambda=27`."""

import functools
import math
from dataclasses import dataclass

from sgc.coding.codes import MAX_CYCLIC_WORKERS, CodeName, make_code
from sgc.coding.schemes import GradientCoding, Multiplexed, Scheme, SelectiveReattempt
from sgc.errors import InputError
from sgc.messages import Setting, suggestion

MAX_WINDOW = 64
MAX_SHARDS = 4096
_MOST_SIMULATED_SEGMENTS = 5000
_KEYS = {
    "uncoded": ("n",),
    "gc": ("s", "n"),
    "sr-sgc": ("B", "W", "lambda", "n"),
    "m-sgc": ("B", "W", "lambda", "n"),
    "hedged": ("shards", "copies", "quantile", "n"),
    "solo": ("steps", "n"),
}
FAMILIES = tuple(name for name in _KEYS if name != "solo")
"""These are the data-parallel schemes."""


class _DataParallel:
    """Every scheme that splits a batch over the workers has these in common."""

    workers: int
    data_parallel = True

    def busy_workers(self, models: int) -> int:
        """Return how many workers the scheme keeps busy with this many models."""
        return self.workers

    def steps_to_simulate(self, usual: int, total: int) -> int:
        """Return how many of a run's `total` steps a forecast must simulate."""
        return usual


@dataclass(frozen=True)
class RoundSpec(_DataParallel):
    """`workers` is n, `burst` B and `window` W. `max_stragglers` is s for GC, and else lambda."""

    family: str
    workers: int
    max_stragglers: int = 0
    burst: int = 0
    window: int = 0

    @property
    def delay(self) -> int:
        if self.family == "m-sgc":
            return self.window - 2 + self.burst
        return self.burst

    def parameters(self) -> dict[str, float]:
        values = {"s": self.max_stragglers, "B": self.burst, "W": self.window, "lambda": self.max_stragglers}
        return {key: values[key] for key in _KEYS[self.family][:-1]}

    def build(self, code: CodeName, max_amplification: float = math.inf) -> Scheme:
        coded = functools.partial(make_code, code, self.workers, max_amplification=max_amplification)
        if self.family == "m-sgc":
            return Multiplexed(self.workers, self.burst, self.window, self.max_stragglers, coded)
        if self.family == "sr-sgc":
            return SelectiveReattempt(self.burst, self.window, self.max_stragglers, coded)
        return GradientCoding(coded(self.max_stragglers))

    def loads(self, code: CodeName) -> tuple[float, float | None]:
        """Return the share of a batch that one call computes, and the paper's lower bound on that share."""
        scheme = self.build(code)
        return scheme.load, scheme.load_bound

    def problem(self) -> str | None:
        n = self.workers
        most = self.max_stragglers
        burst = self.burst
        window = self.window
        if self.family in ("uncoded", "gc"):
            if 0 <= most < n:
                return None
            return f"s must be from 0 to {n - 1}, below the {n} workers"
        if not 0 < burst < window <= MAX_WINDOW:
            return f"it needs 0 < B < W <= {MAX_WINDOW}"
        lowest = 1 if self.family == "sr-sgc" else 0
        if not lowest <= most <= n:
            return f"lambda must be from {lowest} to {n}, the number of workers"
        if self.family == "sr-sgc" and (window - 1) % burst:
            return f"B must divide W - 1, as in W={burst + 1} or W={2 * burst + 1}"
        if self.family == "sr-sgc" and n < 2:
            return "it needs at least 2 workers"
        return None


@dataclass(frozen=True)
class HedgedSpec(_DataParallel):
    """At most `workers` calls are in flight. A shard later than `quantile` of recent calls is backed up."""

    workers: int
    shards: int
    copies: int
    quantile: float = 0.95
    family = "hedged"
    delay = 0

    def parameters(self) -> dict[str, float]:
        return {"shards": self.shards, "copies": self.copies, "quantile": self.quantile}

    def loads(self, code: CodeName) -> tuple[float, float | None]:
        return 1 / self.shards, None

    def problem(self) -> str | None:
        if not 1 <= self.shards <= MAX_SHARDS:
            return f"shards must be from 1 to {MAX_SHARDS}"
        if not 1 <= self.copies <= self.workers:
            return f"copies must be from 1 to {self.workers}, the number of workers"
        if 0 < self.quantile <= 1:
            return None
        return "quantile must be above 0 and at most 1"


@dataclass(frozen=True)
class SoloSpec:
    """At most `workers` segments are in flight.

    Each takes `steps` steps, or if that is None, as many as suit its speed.
    """

    workers: int
    steps: int | None = None
    family = "solo"
    delay = 0
    data_parallel = False

    def busy_workers(self, models: int) -> int:
        return min(self.workers, models)

    def steps_to_simulate(self, usual: int, total: int) -> int:
        """A run has few segments unless their length is fixed, so a forecast can simulate all of it."""
        if self.steps is None:
            return total
        return self.steps * _MOST_SIMULATED_SEGMENTS

    def loads(self, code: CodeName) -> tuple[float, float | None]:
        return 1.0, None

    def parameters(self) -> dict[str, float]:
        if self.steps is None:
            return {}
        return {"steps": self.steps}

    def problem(self) -> str | None:
        if self.steps is not None and self.steps < 1:
            return "steps must be at least 1"
        return None


DataParallelSpec = RoundSpec | HedgedSpec
Spec = DataParallelSpec | SoloSpec


def describe(spec: Spec, workers: int) -> str:
    """Return the text that `parse` reads back as `spec`, when `workers` are allowed."""
    parameters = spec.parameters()
    if spec.workers != workers:
        parameters["n"] = spec.workers
    listed = ",".join(f"{key}={value:.12g}" for key, value in parameters.items())
    if listed:
        return f"{spec.family}:{listed}"
    return spec.family


def names_its_workers(text: str) -> bool:
    """Tell whether the text has the parameter `n`."""
    return "n" in _split(text)[1]


def parse(text: str, *, workers: int, models: int, code: CodeName = "groups") -> Spec:
    """Missing parameters keep the proportions that the paper chose for 256 workers."""
    family, given = _split(text)
    n = int(given.get("n", workers))
    if not 1 <= n <= workers:
        raise InputError(
            Setting("scheme", text) + ": n must be from 1 to " + Setting("workers") + f", which is {workers}"
        )

    spec = _with_defaults(family, given, n, models)
    problem = spec.problem()
    if problem:
        raise InputError(Setting("scheme", text) + f": {problem}")
    if models <= spec.delay:
        raise InputError(
            Setting("scheme", describe(spec, workers))
            + f" has a delay of {spec.delay}, so it needs at least {spec.delay + 1} "
            f"models and there are {models}",
            remedy="use " + Setting("models", spec.delay + 1) + ", or " + Setting("scheme", "hedged"),
        )
    if code == "cyclic" and family != "solo" and n > MAX_CYCLIC_WORKERS:
        raise InputError(
            Setting("code", "cyclic") + f" takes at most {MAX_CYCLIC_WORKERS} workers, not {n}",
            remedy="use " + Setting("code", "groups"),
        )
    return spec


def _with_defaults(family: str, given: dict[str, float], n: int, models: int) -> Spec:
    def scaled(key: str, at_256: int, most: int) -> int:
        return int(given.get(key, min(most, max(1, round(n * at_256 / 256)))))

    if family == "solo":
        steps = int(given["steps"]) if "steps" in given else None
        return SoloSpec(n, steps)
    if family == "hedged":
        slots = max(1, n // models)
        usual_copies = 3 if slots >= 16 else min(2, slots)
        copies = int(given.get("copies", usual_copies))
        usual_shards = max(1, min(16, slots // max(1, copies)))
        return HedgedSpec(n, int(given.get("shards", usual_shards)), copies, given.get("quantile", HedgedSpec.quantile))
    if family == "uncoded":
        return RoundSpec(family, n)
    if family == "gc":
        return RoundSpec(family, n, scaled("s", 15, n - 1))

    is_selective = family == "sr-sgc"
    usual_burst = 2 if is_selective and models > 2 and "W" not in given else 1
    burst = int(given.get("B", usual_burst))
    window = int(given.get("W", burst + 1))
    lambda_at_256 = 23 if is_selective else 27
    return RoundSpec(family, n, scaled("lambda", lambda_at_256, n), burst, window)


def _split(text: str) -> tuple[str, dict[str, float]]:
    name, _, listed = text.partition(":")
    family = name.strip().lower()
    if family not in _KEYS:
        raise InputError(
            Setting("scheme") + f": there is no scheme {name!r}", remedy=suggestion(name, [*_KEYS, "auto"])
        )
    spellings = {key.lower(): key for key in _KEYS[family]}
    given: dict[str, float] = {}
    for item in filter(str.strip, listed.split(",")):
        written, _, value = (side.strip() for side in item.partition("="))
        key = spellings.get(written.lower().replace("λ", "lambda"))
        if key is None:
            raise InputError(
                Setting("scheme", family) + f" has no parameter {written!r}", remedy=suggestion(written, _KEYS[family])
            )
        if key in given:
            raise InputError(Setting("scheme", text) + f": {key} is given twice", remedy="keep one")
        try:
            given[key] = float(value) if key == "quantile" else int(value)
        except ValueError:
            kind = "a number" if key == "quantile" else "a whole number"
            raise InputError(Setting("scheme", text) + f": {key} must be {kind}, not {value!r}") from None
    return family, given
