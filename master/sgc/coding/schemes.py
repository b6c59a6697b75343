"""These are the paper's schemes. They use only what `sgc.coding` offers to any scheme."""

from collections.abc import Iterator, Sequence, Set
from typing import Any

from sgc.coding.layout import Layer
from sgc.coding.scheme import MakeCode, Need, OpenJobs, Scheme, Share
from sgc.coding.stragglers import Arbitrary, Bursty, Count, PerRound, StragglerModel


class GradientCoding(Scheme):
    """This is (n, s)-GC. With s = 0 it is the uncoded scheme."""

    def __init__(self, workers: int, code: MakeCode, max_stragglers: int) -> None:
        super().__init__(code(max_stragglers), tolerates=PerRound(max_stragglers))

    def assign(self, jobs: OpenJobs) -> Iterator[Share]:
        if jobs[0]:
            yield Share(0, 0, self.everyone)


class SelectiveReattempt(Scheme):
    """This is SR-SGC: the paper's Algorithm 1, or Algorithm 3 with the `groups` code."""

    def __init__(self, workers: int, code: MakeCode, burst: int, window: int, max_stragglers: int) -> None:
        self._base_stragglers = self.base_stragglers(burst, window, max_stragglers)
        super().__init__(
            code(self._base_stragglers),
            tolerates=self.model(burst, window, max_stragglers),
            delay=burst,
            max_left_behind=max_stragglers,
        )

    @staticmethod
    def base_stragglers(burst: int, window: int, max_stragglers: Any) -> Any:
        """Return the paper's s."""
        return -(-burst * max_stragglers // (window - 1 + burst))

    @classmethod
    def model(cls, burst: int, window: int, max_stragglers: Count) -> StragglerModel:
        return Bursty(burst, window, max_stragglers) | PerRound(cls.base_stragglers(burst, window, max_stragglers))

    def assign(self, jobs: OpenJobs) -> Iterator[Share]:
        again = set()
        old = jobs[self.delay]
        if old:
            lacking = self.workers - self._base_stragglers - len(old[0].answered)
            again = set(sorted(old[0].wanted)[: max(0, lacking)])
            yield Share(self.delay, 0, again)
        if jobs[0]:
            yield Share(0, 0, self.everyone - again)


class Multiplexed(Scheme):
    """This is M-SGC: the paper's Algorithm 2, or M-SGC-Rep with the `groups` code.

    The first W - 1 layers are uncoded, one chunk for each worker. The B layers after them are coded,
    and absent when lambda = n. At age k a job runs layer k, but a worker that still owes an uncoded
    chunk computes that in place of its coded share.
    """

    def __init__(self, workers: int, code: MakeCode, burst: int, window: int, max_stragglers: int) -> None:
        uncoded = window - 1
        self._uncoded_layers = uncoded
        coded = code(max_stragglers) if max_stragglers < workers else None
        # An uncoded chunk is as large as a worker's coded share, so every mini-task costs the same.
        size = coded.chunks_per_worker if coded else 1
        layers = [Layer(code(0), range(layer, uncoded * workers, uncoded), size) for layer in range(uncoded)]
        if coded:
            starts = range(uncoded * workers, uncoded * workers + burst * coded.chunks, coded.chunks)
            layers += [Layer(coded, range(start, start + coded.chunks)) for start in starts]
        total = sum(len(layer.chunks) * layer.chunk_share for layer in layers)
        super().__init__(
            layers,
            # One model must hold throughout: taking whichever fits each window, as SR-SGC may, loses jobs.
            # The paper's experiments assume the first.
            tolerates=[Bursty(burst, window, max_stragglers), Arbitrary(burst, uncoded + burst, max_stragglers)],
            delay=window - 2 + burst,
            load=(uncoded + burst) * size / total,
        )

    def assign(self, jobs: OpenJobs) -> Iterator[Share]:
        for age, job in enumerate(jobs):
            if job is None:
                continue
            free: Set[int] = self.everyone
            if age >= self._uncoded_layers:
                for layer in range(self._uncoded_layers):
                    owing = job[layer].wanted & free
                    if owing:
                        yield Share(age, layer, owing)
                        free = free - owing
            if age < len(self.layers):
                yield Share(age, age, free)

    def needs(self, jobs: OpenJobs, shares: Sequence[Share]) -> Iterator[Need]:
        yield from super().needs(jobs, shares)
        uncoded = self._uncoded_layers
        for age, job in enumerate(jobs[: self.delay]):
            if job is None:
                continue
            # The uncoded chunks that each worker will owe if it misses this round.
            debts: dict[int, int] = {}
            for progress in job[: min(age + 1, uncoded)]:
                for worker in progress.wanted:
                    debts[worker] = debts.get(worker, 0) + 1
            chances = self.delay - max(age, uncoded - 1)
            last_chance = {worker for worker, debt in debts.items() if debt > chances}
            if last_chance:
                yield Need(age, 0, last_chance, later=self.everyone - last_chance)
            if len(self.layers) > uncoded:
                # A coded layer runs once, on the workers that owe nothing by then.
                clear = self.everyone - debts.keys()
                if age >= uncoded:
                    yield Need(age, age, clear)
                yield Need(age, uncoded, {worker for worker, debt in debts.items() if debt == 1}, later=clear)
