"""A scheme in which a late worker repeats its task in the next round, beside its new one.

sgc train --scheme examples/coding/retry.py:Retry:s=1
"""

from sgc.coding import Bursty, PerRound, Scheme, Share, check_scheme


class Retry(Scheme):
    def __init__(self, workers, code, s=1):
        gradient_code = code(s)  # --code chooses it.
        super().__init__(
            gradient_code,
            # In any two rounds, either nobody is late twice, or each round has at most s stragglers.
            tolerates=Bursty(burst=1, window=2, max_stragglers=workers) | PerRound(s),
            delay=1,
            load=2 * gradient_code.chunks_per_worker / gradient_code.chunks,
        )

    @classmethod
    def ranges(cls, workers):
        return {"s": range(min(workers, 32))}

    def assign(self, jobs):
        new, old = jobs  # A job is None if none started in that round, or if it is decoded.
        if new:
            yield Share(age=0, layer=0, workers=self.everyone)
        if old:
            yield Share(age=1, layer=0, workers=old[0].wanted)


if __name__ == "__main__":
    print(check_scheme(Retry, workers=6, s=1))
