"""The scheduler and `check_scheme` reach a scheme only through an `Assigner`.

It shows the scheme copies of the jobs' progress, and holds each answer against the scheme's claims.
"""

from collections.abc import Iterable, Sequence

import numpy as np

from sgc.coding.codes import decoder_of
from sgc.coding.decoding import Tally
from sgc.coding.scheme import Need, OpenJobs, Progress, Scheme, Share, size_of
from sgc.coding.stragglers import Pattern, StragglerModel
from sgc.coding.user_calls import FaultError, calling
from sgc.messages import shortened

_LOAD_SLACK = 1 + 1e-9

JobTallies = Sequence[Sequence[Tally] | None]
"""This is indexed by age, and then by layer."""


class Assigner:
    def __init__(self, scheme: Scheme) -> None:
        self.scheme = scheme
        chunks = [[len(row) * layer.chunk_share for row in decoder_of(layer.code).rows] for layer in scheme.layers]
        self._loads = np.array(chunks) / size_of(scheme.layers)
        """This is indexed by layer, and then by worker."""
        self._largest_loads: list[float] = self._loads.max(axis=1).tolist()

    def shares(self, jobs: JobTallies) -> list[Share]:
        """Return at most one share for each layer of each job."""
        merged: dict[tuple[int, int], frozenset[int]] = {}
        with calling("the scheme's assign"):
            for share in self._listed(self.scheme.assign(_progress_of(jobs)), Share, jobs):
                key = (share.age, share.layer)
                merged[key] = merged.get(key, frozenset()) | self._workers(share.workers)
        shares = [Share(age, layer, workers) for (age, layer), workers in merged.items()]
        self._require_within_load(shares)
        return shares

    def needs(self, jobs: JobTallies, shares: Sequence[Share]) -> list[Need]:
        with calling("the scheme's needs"):
            needs = self._listed(self.scheme.needs(_progress_of(jobs), tuple(shares)), Need, jobs)
            return [
                Need(age, layer, self._workers(workers), None if later is None else self._workers(later))
                for age, layer, workers, later in needs
            ]

    def _listed(self, given: Iterable[Share] | Iterable[Need] | None, kind: type, jobs: JobTallies) -> list[Need]:
        """Return the entries as needs, which have the fields of a share and one more."""
        if given is None:
            raise FaultError("the scheme returns None", remedy=f"return a list of {kind.__name__}")
        entries = []
        for entry in given:
            if not isinstance(entry, kind):
                raise FaultError(f"the scheme returns {shortened(entry)}", remedy=f"return a list of {kind.__name__}")
            need = Need(*entry)
            if need.age not in range(len(jobs)) or jobs[need.age] is None:
                raise FaultError(
                    f"the scheme names the job of age {need.age}, and there is none",
                    remedy="skip a job that is None, and keep to the ages from 0 to the delay",
                )
            if need.layer not in range(len(self.scheme.layers)):
                raise FaultError(f"the scheme names layer {need.layer}, and has only {len(self.scheme.layers)}")
            entries.append(need._replace(age=int(need.age), layer=int(need.layer)))
        return entries

    def _workers(self, given: Iterable[int]) -> frozenset[int]:
        if given is self.scheme.everyone:
            return given
        workers = frozenset(map(int, given))
        for unknown in workers - self.scheme.everyone:
            raise FaultError(
                f"the scheme names worker {unknown}, and has only the workers 0 to {len(self._loads[0]) - 1}"
            )
        return workers

    def _require_within_load(self, shares: Sequence[Share]) -> None:
        allowed = self.scheme.load * _LOAD_SLACK
        if sum(self._largest_loads[share.layer] for share in shares) <= allowed:
            return
        loads = np.zeros(self.scheme.workers)
        for _, layer, workers in shares:
            chosen = list(workers)
            loads[chosen] += self._loads[layer, chosen]
        worker = int(loads.argmax())
        if loads[worker] > allowed:
            raise FaultError(
                f"the scheme gives worker {worker} a load of {loads[worker]:.4g}, and claims {self.scheme.load:.4g}",
                remedy="assign less, or give the scheme a higher load",
            )


def fits(model: StragglerModel, recent: Pattern) -> bool:
    """Tell whether the last rounds stay within the model, given that all before them did."""
    with calling("the straggler model"):
        return bool(model.allows(recent))


def _progress_of(jobs: JobTallies) -> OpenJobs:
    return [
        None if job is None else [Progress(frozenset(tally.answered), frozenset(tally.wanted)) for tally in job]
        for job in jobs
    ]
