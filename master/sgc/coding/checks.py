"""`check_code` and `check_scheme` test a claim against straggler patterns. A run makes a quicker check of its own."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from sgc.coding import specs
from sgc.coding.codes import Code, CodeSource, Cyclic, Groups, claiming, code_from, make_code, own_code
from sgc.coding.decoding import without
from sgc.coding.pattern_search import Breach, PatternSearch
from sgc.coding.scheme import Scheme, load_bound_of
from sgc.coding.schemes import GradientCoding
from sgc.coding.stragglers import StragglerModel
from sgc.coding.user_calls import FaultError, Own
from sgc.errors import InputError, naming_keywords
from sgc.messages import Setting, counted, first_few, shortened

_EFFORT = 1_000_000
_QUICK_EFFORT = 10_000
_ANY_NUMBER_OF_MODELS = 10**6


@dataclass(frozen=True, kw_only=True)
class Check:
    """A check is true if the claim has held."""

    failure: str | None
    """This says what went wrong, and with which stragglers."""
    pattern: list[list[int]] | None
    """These are the stragglers of each round, in the smallest pattern that was found to fail."""
    exhaustive: bool
    """True if the search left out no pattern, of any length. Otherwise it tried a seeded sample."""
    rounds_tried: int
    load: float
    load_bound: float | None
    """This is the paper's lower bound on the load of any scheme that makes the same claim."""
    delay: int
    amplification: float
    """Decoding has multiplied the results' rounding errors by at most this much."""

    def __bool__(self) -> bool:
        return self.failure is None

    def __str__(self) -> str:
        if self.failure:
            verdict = f"The claim fails: {self.failure}."
        elif self.exhaustive:
            verdict = "The claim holds for every pattern."
        else:
            verdict = f"The claim holds for a sample of {self.rounds_tried:,} rounds."
        bound = "" if self.load_bound is None else f" (lower bound {self.load_bound:.4g})"
        return f"{verdict}\nLoad {self.load:.4g}{bound}, delay {self.delay}, amplification {self.amplification:.3g}"


def check_code(code: Any, workers: int | None = None, max_stragglers: int | None = None, *, seed: int = 0) -> Check:
    """Test that a code decodes without any `max_stragglers` of its workers.

    `code` is a `Code`, a matrix, "groups", "cyclic", or a function of `(workers, max_stragglers)`.
    A `Code` knows both numbers, and a matrix knows its workers.
    """
    with naming_keywords():
        is_made = not (callable(code) or isinstance(code, str))
        if isinstance(code, Code) and max_stragglers is None:
            max_stragglers = code.max_stragglers
        if max_stragglers is None or (workers is None and not is_made):
            raise InputError("check_code does not know the claim", remedy="give workers and max_stragglers")
        if is_made:
            code = code if isinstance(code, Code) else Code.from_matrix(code, 0)
            workers = code.workers if workers is None else workers
        assert workers is not None
        if not 0 <= max_stragglers < workers:
            raise InputError(f"max_stragglers is {max_stragglers}", remedy=f"give 0 to {workers - 1}")
        source = _source_of(claiming(code, max_stragglers) if is_made else code)
        if isinstance(source, Own):  # A run would not call it for zero stragglers.
            return _check_of_code(code_from(source, workers, max_stragglers), _EFFORT, seed)
        return _check_of_code(make_code(source, workers, max_stragglers), _EFFORT, seed)


def check_scheme(
    scheme: Any,
    workers: int | None = None,
    *,
    code: Any = "groups",
    claim: StragglerModel | Sequence[StragglerModel] | None = None,
    seed: int = 0,
    **parameters: Any,
) -> Check:
    """Test that a scheme keeps its delay and its load, under each straggler model that it claims to tolerate.

    `scheme` is a subclass of `Scheme` with its `parameters`, an instance, or a built-in one as `--scheme` takes it.
    `claim` takes the place of the scheme's own straggler models.
    """
    with naming_keywords():
        workers = scheme.workers if workers is None and isinstance(scheme, Scheme) else workers
        if workers is None:
            raise InputError("check_scheme does not know the number of workers", remedy="give workers")
        source = _source_of(code)
        spec: specs.Spec
        if isinstance(scheme, str):
            listed = "".join(f",{name}={value}" for name, value in parameters.items())
            text = scheme + ":" * (":" not in scheme) + listed
            spec = specs.parse(text, workers=workers, models=_ANY_NUMBER_OF_MODELS, code=source)
        else:
            spec = specs.OwnSpec(specs.own_scheme(_name_of(scheme), scheme), workers, tuple(parameters.items()))
        if not isinstance(spec, specs.RoundSpec | specs.OwnSpec):
            raise InputError(f"{spec.family} has no rounds, so it claims no straggler model")
        models = [claim] if isinstance(claim, StragglerModel) else claim
        return _check_of_scheme(functools.partial(spec.build, source), models, _EFFORT, seed)


@functools.lru_cache(maxsize=64)
def require_sound(spec: specs.Spec, code: CodeSource) -> None:
    """Check the user's own code and scheme quickly, before they run."""
    is_own = isinstance(spec, specs.OwnSpec)
    if not (isinstance(spec, specs.RoundSpec | specs.OwnSpec) and (is_own or isinstance(code, Own))):
        return
    subject = Setting("scheme", specs.describe(spec, spec.workers))
    for each in dict.fromkeys(layer.code for layer in spec.build(code).layers):
        failure = None if type(each) in (Groups, Cyclic) else _check_of_code(each, _QUICK_EFFORT, 0).failure
        if failure:
            raise FaultError(
                (Setting("code", str(code)) if isinstance(code, Own) else subject)
                + f" must tolerate {counted(each.max_stragglers, 'straggler')} of {each.workers}, but {failure}",
                remedy="correct the code, and build a matrix in float64",
            )
    failure = _check_of_scheme(functools.partial(spec.build, code), None, _QUICK_EFFORT, 0).failure if is_own else None
    if failure:
        raise FaultError(subject + f" on {spec.workers} workers: {failure}", remedy="correct the scheme or its claim")


def _source_of(code: Any) -> CodeSource:
    if not isinstance(code, str):
        return own_code(_name_of(code), code)
    if code == "groups":
        return "groups"
    if code == "cyclic":
        return "cyclic"
    raise InputError(f"there is no code {shortened(code)}", remedy="give 'groups', 'cyclic', or your own as an object")


def _name_of(thing: object) -> str:
    return str(getattr(getattr(thing, "func", thing), "__name__", type(thing).__name__)).lstrip("_")


def _check_of_code(code: Code, effort: int, seed: int) -> Check:
    def words(breach: Breach, _: int) -> str:
        if breach.error:
            return str(breach.error.problem)
        return f"the code cannot decode{without(breach.rounds[-1].stragglers)}"

    scheme = GradientCoding(code.workers, lambda _: code, code.max_stragglers)
    return _check(PatternSearch(lambda: scheme, effort, seed), scheme.tolerates, words)


def _check_of_scheme(
    build: Callable[[], Scheme], models: Sequence[StragglerModel] | None, effort: int, seed: int
) -> Check:
    search = PatternSearch(build, effort, seed)
    return _check(search, models or search.scheme.tolerates, _in_words)


def _check(search: PatternSearch, models: Sequence[StragglerModel], words: Callable[[Breach, int], str]) -> Check:
    scheme = search.scheme
    breach = next(filter(None, map(search.breach, models)), None)
    return Check(
        failure=words(breach, scheme.delay) if breach else None,
        pattern=[sorted(each.stragglers) for each in breach.rounds] if breach else None,
        exhaustive=search.is_exhaustive,
        rounds_tried=search.rounds_tried,
        load=scheme.load,
        load_bound=load_bound_of(models, scheme.workers),
        delay=scheme.delay,
        amplification=search.amplification,
    )


def _in_words(breach: Breach, delay: int) -> str:
    last = len(breach.rounds) - 1
    if breach.error:
        problem = f"in round {last}, {breach.error.problem}"
    else:
        problem = f"the job of round {last - delay} misses its delay of {delay}"
    facts = []
    for number, (starts_a_job, stragglers) in enumerate(breach.rounds):
        if stragglers:
            facts.append(f"round {number} has the stragglers [{first_few(sorted(stragglers), 32)}]")
        if not starts_a_job:
            facts.append(f"round {number} starts no job")
    return f"{problem} when {', '.join(facts) or 'nobody straggles'}"
