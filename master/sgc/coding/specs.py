"""A spec is a scheme with its parameters. Users write one as text, such as `m-sgc:B=1,W=2,lambda=27`."""

import copy
import functools
import inspect
from dataclasses import dataclass
from typing import Any

from sgc.coding.codes import CodeSource, make_code
from sgc.coding.decoding import MAX_SOLVED_WORKERS
from sgc.coding.scheme import MakeCode, Scheme, load_bound_of
from sgc.coding.schemes import GradientCoding, Multiplexed, SelectiveReattempt
from sgc.coding.spec_text import KEYS, joined, split
from sgc.coding.user_calls import FaultError, Own, UnsupportedError, calling
from sgc.errors import InputError
from sgc.messages import Setting, shortened

MAX_WINDOW = 64
MAX_SHARDS = 4096
_MOST_SIMULATED_SEGMENTS = 5000
FAMILIES = tuple(name for name in KEYS if name != "solo")
"""These are the built-in data-parallel schemes."""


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


class _WithRounds(_DataParallel):
    def build(self, code: CodeSource) -> Scheme:
        raise NotImplementedError

    def loads(self, code: CodeSource) -> tuple[float, float | None]:
        """Return the share of a batch that one call computes, and the paper's lower bound on that share."""
        scheme = self.build(code)
        return scheme.load, load_bound_of(scheme.tolerates, self.workers)


@dataclass(frozen=True)
class RoundSpec(_WithRounds):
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
        return {key: values[key] for key in KEYS[self.family][:-1]}

    def build(self, code: CodeSource) -> Scheme:
        coded = functools.partial(make_code, code, self.workers)
        if self.family == "m-sgc":
            return Multiplexed(self.workers, coded, self.burst, self.window, self.max_stragglers)
        if self.family == "sr-sgc":
            return SelectiveReattempt(self.workers, coded, self.burst, self.window, self.max_stragglers)
        return GradientCoding(self.workers, coded, self.max_stragglers)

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
class OwnSpec(_WithRounds):
    """This is the user's scheme, with the parameters that were given."""

    own: Own
    workers: int
    given: tuple[tuple[str, Any], ...] = ()

    @property
    def family(self) -> str:
        return self.own.text

    def parameters(self) -> dict[str, Any]:
        return dict(self.given)

    def build(self, code: CodeSource) -> Scheme:
        subject = f"the scheme {describe(self, self.workers)}"
        coded = functools.partial(make_code, code, self.workers)
        try:
            inspect.signature(self.own.make).bind(self.workers, coded, **self.parameters())
        except TypeError as error:
            raise FaultError(
                f"{subject} cannot be built: {error}",
                remedy="it must take the workers, the code, and the parameters that you give, as in NAME:s=3",
            ) from None
        if inspect.isabstract(self.own.make):
            raise FaultError(f"{subject} has no method assign", remedy="add one")
        with calling(subject, may_refuse=True):
            scheme = self.own.make(self.workers, coded, **self.parameters())
        if not (isinstance(scheme, Scheme) and hasattr(scheme, "everyone")):
            raise FaultError(
                f"{subject} gives {shortened(scheme)}, which is not set up as a Scheme",
                remedy="subclass sgc.coding.Scheme, and call super().__init__",
            )
        if scheme.workers != self.workers:
            raise UnsupportedError(
                f"{subject} has {scheme.workers} workers, and the run has {self.workers}",
                remedy="use " + Setting("workers", scheme.workers),
            )
        return scheme


def own_scheme(text: str, given: object) -> Own:
    """`given` is a class, a function that builds a scheme, or the one scheme to use."""

    def copy_of_given(workers: int, code: MakeCode) -> object:
        return copy.deepcopy(given, {id(layer.code): layer.code for layer in getattr(given, "layers", ())})

    if not (callable(given) or isinstance(given, Scheme)):
        raise FaultError(f"the scheme {text} is {shortened(given)}", remedy="give a subclass of sgc.coding.Scheme")
    return Own(text, given if callable(given) else copy_of_given)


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

    def loads(self, code: CodeSource) -> tuple[float, float | None]:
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

    def loads(self, code: CodeSource) -> tuple[float, float | None]:
        return 1.0, None

    def parameters(self) -> dict[str, float]:
        if self.steps is None:
            return {}
        return {"steps": self.steps}

    def problem(self) -> str | None:
        if self.steps is not None and self.steps < 1:
            return "steps must be at least 1"
        return None


DataParallelSpec = RoundSpec | OwnSpec | HedgedSpec
Spec = DataParallelSpec | SoloSpec


def describe(spec: Spec, workers: int) -> str:
    """Return the text that `parse` reads back as `spec`, when `workers` are allowed."""
    parameters = spec.parameters()
    if spec.workers != workers:
        parameters["n"] = spec.workers
    return joined(spec.family, parameters)


def names_its_workers(text: str) -> bool:
    """Tell whether the text has the parameter `n`."""
    return "n" in split(text).given


def parse(text: str, *, workers: int, models: int, code: CodeSource = "groups", own: Own | None = None) -> Spec:
    """Missing parameters keep the proportions that the paper chose for 256 workers.

    If the text names the user's scheme, the caller has loaded that as `own`.
    """
    written = split(text)
    given = written.given
    n = given.pop("n", workers)
    if not (isinstance(n, int) and 1 <= n <= workers):
        raise InputError(
            Setting("scheme", text) + ": n must be from 1 to " + Setting("workers") + f", which is {workers}"
        )
    if code == "cyclic" and written.name != "solo" and n > MAX_SOLVED_WORKERS:
        raise InputError(
            Setting("code", "cyclic") + f" takes at most {MAX_SOLVED_WORKERS} workers, not {n}",
            remedy="use " + Setting("code", "groups"),
        )

    spec: Spec
    if not written.is_own:
        spec = _with_defaults(written.name, given, n, models)
        problem = spec.problem()
        if problem:
            raise InputError(Setting("scheme", text) + f": {problem}")
        delay = spec.delay
    elif own:
        spec = OwnSpec(own, n, tuple(given.items()))
        delay = spec.build(code).delay
    else:
        raise InputError(Setting("scheme", text) + " is not loaded", remedy="import it, and give the class itself")
    if models <= delay:
        raise InputError(
            Setting("scheme", describe(spec, workers))
            + f" has a delay of {delay}, so it needs at least {delay + 1} models and there are {models}",
            remedy="use " + Setting("models", delay + 1) + ", or " + Setting("scheme", "hedged"),
        )
    return spec


def _with_defaults(family: str, given: dict[str, float], n: int, models: int) -> RoundSpec | HedgedSpec | SoloSpec:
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
