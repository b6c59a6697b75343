"""Codes and schemes as a researcher would write them. They use only the public names of `sgc.coding`."""

from collections import Counter

import numpy as np

from sgc.coding import Arbitrary, Bursty, Code, Layer, Need, PerRound, Scheme, Share


class MyMultiplexed(Scheme):
    """M-SGC, from the paper's Algorithm 2. It decides worker by worker, where the built-in one works with sets."""

    def __init__(self, workers, code, B, W, lam):
        if not (0 < B < W and lam < workers):
            raise ValueError("it needs 0 < B < W, and lam below the workers")
        self.plain = W - 1
        coded = code(lam)
        layers = [Layer(code(0), range(j, (W - 1) * workers, W - 1), coded.chunks_per_worker) for j in range(W - 1)]
        for j in range(B):
            first = (W - 1) * workers + j * coded.chunks
            layers.append(Layer(coded, range(first, first + coded.chunks)))
        super().__init__(layers, tolerates=[Bursty(B, W, lam), Arbitrary(B, W + B - 1, lam)], delay=W - 2 + B)

    @classmethod
    def ranges(cls, workers):
        return {"B": [1, 2], "W": [2, 3, 4], "lam": range(workers)}

    def assign(self, jobs):
        for age, job in enumerate(jobs):
            for worker in range(self.workers) if job else ():
                owed = [j for j in range(self.plain) if worker in job[j].wanted]
                yield Share(age, owed[0] if owed and age >= self.plain else age, {worker})

    def needs(self, jobs, shares):
        yield from super().needs(jobs, shares)
        for age in range(self.delay):
            if jobs[age]:
                owed = Counter(worker for layer in jobs[age][: self.plain][: age + 1] for worker in layer.wanted)
                spare_rounds = self.delay - max(age, self.plain - 1)
                urgent = {worker for worker in owed if owed[worker] > spare_rounds}
                free = self.everyone - set(owed)
                if urgent:
                    yield Need(age, 0, urgent, later=self.everyone - urgent)
                if age >= self.plain:
                    yield Need(age, age, free)
                yield Need(age, self.plain, {worker for worker in owed if owed[worker] == 1}, later=free)


def random_cyclic(workers, stragglers):
    """Each row is in the null space of one random matrix, whose rows sum to zero."""
    checks = np.random.default_rng(1).standard_normal((stragglers, workers))
    checks -= checks.mean(axis=1, keepdims=True)
    matrix = np.zeros((workers, workers))
    for worker in range(workers):
        chunks = (worker + np.arange(stragglers + 1)) % workers
        matrix[worker, chunks] = np.linalg.svd(checks[:, chunks])[2][-1]
    return matrix


def repetition(workers, stragglers):
    if workers % (stragglers + 1):
        raise ValueError("s + 1 must divide n")
    return np.repeat(np.eye(workers // (stragglers + 1)), stragglers + 1, axis=0)


def all_ones(workers, stragglers):
    """This decodes only if s + 1 divides n."""
    return sum(np.roll(np.eye(workers), shift, axis=1) for shift in range(stragglers + 1))


class Halves(Code):
    """Two workers compute half a batch each, and the third all of it. It has a decoding of its own."""

    def __init__(self, workers=3, max_stragglers=1):
        super().__init__(3, 1, chunks=2)

    def encoding(self, worker):
        return [[(0, 2.0)], [(1, 2.0)], [(0, 1.0), (1, 1.0)]][worker]

    def decoding(self, answered):
        if 2 in answered:
            return {2: 1.0}
        return {0: 0.5, 1: 0.5} if len(answered) == 2 else None


class WrongHalves(Halves):
    def decoding(self, answered):
        found = super().decoding(answered)
        return {0: 1.0, 1: 1.0} if found and 0 in found else found


class Plain(Scheme):
    def __init__(self, workers, code, s=1):
        super().__init__(code(s), tolerates=PerRound(s))

    def assign(self, jobs):
        return [Share(0, 0, self.everyone)] if jobs[0] else []


class NeverRetries(Scheme):
    def __init__(self, workers, code):
        super().__init__(code(0), tolerates=Bursty(1, 2, 1), delay=1)

    def assign(self, jobs):
        return [Share(0, 0, self.everyone)] if jobs[0] else []


class Overloads(NeverRetries):
    def assign(self, jobs):
        return [Share(age, 0, job[0].wanted) for age, job in enumerate(jobs) if job]


class ForgetsTheEnd(Plain):
    def assign(self, jobs):
        return [Share(0, 0, jobs[0][0].wanted)]  # It raises here.


class BreaksLate(Plain):
    """No check plays this many rounds."""

    rounds = 0

    def assign(self, jobs):
        self.rounds += 1
        if self.rounds > 30:
            raise KeyError("too late")
        return super().assign(jobs)


class SkipsLate(BreaksLate):
    def assign(self, jobs):
        self.rounds += 1
        return [] if self.rounds > 8 else Plain.assign(self, jobs)
