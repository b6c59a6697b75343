"""A scheme says who computes what in each round, and which stragglers a round can leave behind.

One job may start in each round, and is decoded at most `delay` (T) rounds later.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence, Set
from typing import Any, NamedTuple

from sgc.coding.codes import Code
from sgc.coding.layout import Layer
from sgc.coding.stragglers import StragglerModel

MAX_DELAY = 128
MAX_WINDOW = 128


class Progress(NamedTuple):
    """This says how far one layer of one job has got."""

    answered: frozenset[int]
    wanted: frozenset[int]
    """A result from one of these workers would still help. The set is empty once the layer can be decoded."""


OpenJobs = Sequence[Sequence[Progress] | None]
"""`jobs[age][layer]` belongs to the job that started `age` rounds ago.

`jobs[age]` is None if no job started then, or if it is decoded already.
"""

MakeCode = Callable[[int], Code]
"""This returns the run's code for a given number of stragglers. For 0, each worker has one chunk to itself."""


class Share(NamedTuple):
    """These workers each compute their part of one layer of the job of this age."""

    age: int
    layer: int
    workers: Set[int]


class Need(NamedTuple):
    """Under `--close early`, the round stays open until this layer can be decoded, or until `workers` have answered."""

    age: int
    layer: int
    workers: Set[int]
    later: Set[int] | None = None
    """If this is given, a later round computes the layer.

    It will have these workers, and those of `workers` that answer in this round.
    """


class Scheme(ABC):
    """A subclass is built as `cls(workers, code, **parameters)`, where `code` is a `MakeCode`.

    It raises `ValueError` for parameters that it does not support.
    """

    def __init__(
        self,
        layers: Code | Sequence[Layer],
        *,
        tolerates: StragglerModel | Sequence[StragglerModel],
        delay: int = 0,
        load: float | None = None,
        max_left_behind: int | None = None,
    ) -> None:
        """The scheme claims to finish each job within `delay` further rounds, under each model of `tolerates`.

        `--close paper` assumes the first of those models.
        `load` is the largest share of a batch that one worker computes in one round.
        By default, that is one part of each layer.
        Under `--close early`, a round waits if it lacks more than `max_left_behind` useful results at its cutoff.
        """
        self.layers = (Layer(layers, range(layers.chunks)),) if isinstance(layers, Code) else tuple(layers)
        self.tolerates = (tolerates,) if isinstance(tolerates, StragglerModel) else tuple(tolerates)
        _require_whole_batch(self.layers)
        if not (self.tolerates and all(1 <= model.window <= MAX_WINDOW for model in self.tolerates)):
            raise ValueError(f"a scheme needs a straggler model, with a window of 1 to {MAX_WINDOW} rounds")
        if delay not in range(MAX_DELAY + 1):
            raise ValueError(f"the delay must be from 0 to {MAX_DELAY}, and is {delay}")

        self.workers = self.layers[0].code.workers
        self.everyone = frozenset(range(self.workers))
        self.delay = int(delay)
        if load is None:
            load = sum(layer.code.chunks_per_worker * layer.chunk_share for layer in self.layers) / size_of(self.layers)
        self.load = float(load)
        self.max_left_behind = self.workers if max_left_behind is None else max_left_behind

    @classmethod
    def ranges(cls, workers: int) -> Mapping[str, Iterable[Any]]:
        """Return the values of each parameter that `sgc tune` should try."""
        return {}

    @abstractmethod
    def assign(self, jobs: OpenJobs) -> Iterable[Share]:
        """Return the work of this round. `jobs` has an entry for each age from 0 to `delay`."""

    def needs(self, jobs: OpenJobs, shares: Sequence[Share]) -> Iterable[Need]:
        """Return what this round must bring if every job is to be on time, even with no later straggler."""
        return [Need(*share) for share in shares if share.age == self.delay]


def size_of(layers: Iterable[Layer]) -> int:
    """Return the size of a batch, in the unit of `chunk_share`."""
    return sum(len(layer.chunks) * layer.chunk_share for layer in layers)


def load_bound_of(models: Iterable[StragglerModel], workers: int) -> float | None:
    return max(filter(None, (model.load_bound(workers) for model in models)), default=None)


def _require_whole_batch(layers: Sequence[Layer]) -> None:
    if not (layers and all(isinstance(layer, Layer) and isinstance(layer.chunks, range) for layer in layers)):
        raise TypeError("a scheme needs a Code, or a list of Layer(code, range)")
    if len({layer.code.workers for layer in layers}) > 1:
        raise ValueError("the layers' codes must have the same number of workers")
    if any(len(layer.chunks) != layer.code.chunks for layer in layers):
        raise ValueError("a layer needs one place for each chunk of its code")
    if not all(isinstance(layer.chunk_share, int) and layer.chunk_share > 0 for layer in layers):
        raise ValueError("a layer's chunk_share must be a whole number from 1 up")
    places = [layer.chunks for layer in layers]
    count = sum(map(len, places))
    if set().union(*places) != set(range(count)):
        raise ValueError(f"the layers must use each place from 0 to {count - 1} once")
