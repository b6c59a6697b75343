"""The paper's schemes say who computes what in each round, and which stragglers a round can leave behind.

One job may start in each round, and is decoded at most `delay` (T) rounds later. A scheme keeps no
state. It reads the open jobs' progress, indexed by age: `jobs[k]` started k rounds ago, and is None
if no job started then or it is decoded already.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence, Set
from typing import Any, NamedTuple

from sgc.coding.codes import Code, Tally, make_code
from sgc.coding.layout import Layer
from sgc.coding.stragglers import Arbitrary, Bursty, Count, Pattern, PerRound

JobTallies = Sequence[Tally]
"""A job has one tally for each layer."""
OpenJobs = Sequence[JobTallies | None]
MakeCode = Callable[[int], Code]
"""This returns the code that tolerates a given number of stragglers."""


class Share(NamedTuple):
    """These workers each compute their part of one layer of the job of this age."""

    age: int
    layer: int
    workers: Set[int]


class Need(NamedTuple):
    """A round may end once `tally` is complete, counting the results of `helpers` in that round."""

    tally: Tally
    helpers: Set[int]
    projected: bool = False
    """The tally belongs to no job. It stands for a later round, and only the helpers' results feed it."""


class Scheme(ABC):
    layers: list[Layer]
    delay: int
    memory: int
    """`fits` looks at this many rounds, the current one included."""
    load_bound: float

    def __init__(self, workers: int) -> None:
        self.workers = workers
        self.everyone = frozenset(range(workers))
        self.max_left_behind = workers
        """A round with more useful results missing at its cutoff does better to wait for them than to repeat them."""

    @property
    @abstractmethod
    def load(self) -> float:
        """Return the share of a batch that one worker computes in one round."""

    @abstractmethod
    def assign(self, jobs: OpenJobs) -> list[Share]: ...

    @abstractmethod
    def fits(self, recent: Pattern) -> bool:
        """Tell whether the last `memory` rounds stay within the straggler model, given that all before did."""

    def needs(self, jobs: OpenJobs, shares: Sequence[Share]) -> list[Need]:
        """Return what this round must bring if every job is to be on time, even with no later straggler."""
        due = jobs[self.delay]
        if due is None:
            return []
        helpers = {share.layer: share.workers for share in shares if share.age == self.delay}
        return [Need(tally, helpers.get(layer, frozenset())) for layer, tally in enumerate(due)]


class _OneLayer(Scheme):
    def __init__(self, code: Code) -> None:
        super().__init__(code.workers)
        self.code = code
        self.layers = [Layer(code, range(code.chunks))]

    @property
    def load(self) -> float:
        return self.code.chunks_per_worker / self.code.chunks


class GradientCoding(_OneLayer):
    """This is (n, s)-GC. With s = 0 it is the uncoded scheme."""

    delay = 0
    memory = 1

    def __init__(self, code: Code) -> None:
        super().__init__(code)
        self._model = PerRound(code.max_stragglers)
        self.load_bound = self._model.load_bound(code.workers)

    def assign(self, jobs: OpenJobs) -> list[Share]:
        if not jobs[0]:
            return []
        return [Share(0, 0, self.everyone)]

    def fits(self, recent: Pattern) -> bool:
        return bool(self._model.allows(recent))


class SelectiveReattempt(_OneLayer):
    """This is SR-SGC: the paper's Algorithm 1, or Algorithm 3 with the `groups` code."""

    def __init__(self, burst: int, window: int, max_stragglers: int, code: MakeCode) -> None:
        super().__init__(code(self.base_stragglers(burst, window, max_stragglers)))
        self.delay = burst
        self.memory = window
        self.max_left_behind = max_stragglers
        self.model = Bursty(burst, window, max_stragglers)
        self.load_bound = self.model.load_bound(self.workers)

    @staticmethod
    def base_stragglers(burst: int, window: int, max_stragglers: Any) -> Any:
        """Return the paper's s."""
        return -(-burst * max_stragglers // (window - 1 + burst))

    @classmethod
    def allows(cls, burst: int, window: int, max_stragglers: Count, recent: Pattern) -> Any:
        per_round = PerRound(cls.base_stragglers(burst, window, max_stragglers))
        return Bursty(burst, window, max_stragglers).allows(recent) | per_round.allows(recent)

    def fits(self, recent: Pattern) -> bool:
        return bool(self.allows(self.model.burst, self.model.window, self.model.max_stragglers, recent))

    def assign(self, jobs: OpenJobs) -> list[Share]:
        shares = []
        again = set()
        old = jobs[self.delay]
        if old:
            lacking = self.workers - self.code.max_stragglers - len(old[0].answered)
            again = set(sorted(old[0].wanted)[: max(0, lacking)])
            shares.append(Share(self.delay, 0, again))
        if jobs[0]:
            shares.append(Share(0, 0, self.everyone - again))
        return shares


class Multiplexed(Scheme):
    """This is M-SGC: the paper's Algorithm 2, or M-SGC-Rep with the `groups` code.

    The first W - 1 layers are uncoded, one chunk for each worker. The B layers after them are coded,
    and absent when lambda = n. At age k a job runs layer k, but a worker that still owes an uncoded
    chunk computes that in place of its coded share.
    """

    def __init__(self, workers: int, burst: int, window: int, max_stragglers: int, code: MakeCode) -> None:
        super().__init__(workers)
        self.model = Bursty(burst, window, max_stragglers)
        self.delay = window - 2 + burst
        self.memory = window
        tolerated = (self.model, Arbitrary(burst, window - 1 + burst, max_stragglers))
        self.load_bound = max(model.load_bound(workers) for model in tolerated)
        uncoded = window - 1
        self.uncoded_layers = uncoded
        self._uncoded = make_code("groups", workers, 0)
        coded = code(max_stragglers) if max_stragglers < workers else None
        self.code = coded
        # An uncoded chunk is as large as a worker's coded share, so every mini-task costs the same.
        size = coded.chunks_per_worker if coded else 1
        self.layers = [Layer(self._uncoded, range(layer, uncoded * workers, uncoded), size) for layer in range(uncoded)]
        if coded:
            starts = range(uncoded * workers, uncoded * workers + burst * coded.chunks, coded.chunks)
            self.layers += [Layer(coded, range(start, start + coded.chunks)) for start in starts]

    @property
    def load(self) -> float:
        total = sum(len(layer.chunks) * layer.chunk_share for layer in self.layers)
        return (self.delay + 1) * self.layers[0].chunk_share / total

    def fits(self, recent: Pattern) -> bool:
        # The scheme also tolerates the arbitrary model, but one model must hold throughout: taking
        # whichever fits each window, as SR-SGC may, loses jobs. The paper's experiments assume this one.
        return bool(self.model.allows(recent))

    def assign(self, jobs: OpenJobs) -> list[Share]:
        shares = []
        for age, job in enumerate(jobs):
            if job is None:
                continue
            free: Set[int] = self.everyone
            if age >= self.uncoded_layers:
                for layer in range(self.uncoded_layers):
                    owing = job[layer].wanted & free
                    if owing:
                        shares.append(Share(age, layer, owing))
                        free = free - owing
            if age < len(self.layers):
                shares.append(Share(age, age, free))
        return shares

    def needs(self, jobs: OpenJobs, shares: Sequence[Share]) -> list[Need]:
        needs = super().needs(jobs, shares)
        for age, job in enumerate(jobs[: self.delay]):
            if job is None:
                continue
            # The uncoded chunks that each worker will owe if it misses this round.
            debts: dict[int, int] = {}
            for tally in job[: min(age + 1, self.uncoded_layers)]:
                for worker in tally.wanted:
                    debts[worker] = debts.get(worker, 0) + 1
            chances = self.delay - max(age, self.uncoded_layers - 1)
            last_chance = {worker for worker, debt in debts.items() if debt > chances}
            if last_chance:
                needs.append(self._need(self._uncoded, self.everyone - last_chance, last_chance))
            if self.code:
                # A coded layer runs once, on the workers that owe nothing by then.
                clear = self.everyone - debts.keys()
                if age >= self.uncoded_layers:
                    needs.append(Need(job[age], clear))
                needs.append(self._need(self.code, clear, {worker for worker, debt in debts.items() if debt == 1}))
        return needs

    @staticmethod
    def _need(code: Code, given: Iterable[int], helpers: Set[int]) -> Need:
        tally = Tally(code)
        for worker in given:
            tally.add(worker)
        return Need(tally, helpers, projected=True)
