"""This module plays a scheme against straggler patterns, and looks for the smallest one that breaks a claim.

A round's outcome depends only on the open jobs' progress, and on the last rounds' stragglers.
Those make a state, and a small scheme has few states. Visiting them all covers the patterns of every length.
"""

import heapq
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from sgc.coding.assigner import Assigner, fits
from sgc.coding.codes import decoder_of
from sgc.coding.decoding import Tally
from sgc.coding.scheme import Scheme, Share
from sgc.coding.stragglers import Pattern, StragglerModel
from sgc.coding.user_calls import FaultError

_MOST_CHOICES_IN_A_ROUND = 20_000
_MOST_SAMPLES = 400
_MOST_TRIES_TO_SHRINK = 500
_SHARE_OF_IDLE_ROUNDS = 0.1
_MISFITS_PER_ROUND = 8

Workers = frozenset[int]
_Jobs = tuple[tuple[Workers, ...] | None, ...]
"""These workers have answered, by age and then by layer."""
_State = tuple[_Jobs, tuple[Workers, ...]]


class Round(NamedTuple):
    starts_a_job: bool
    stragglers: Workers


class Breach(NamedTuple):
    """A claim fails in the last of these rounds. With no `error`, a job has missed its delay."""

    rounds: Sequence[Round]
    error: FaultError | None = None


class _TooManyError(Exception):
    """There are too many patterns to try them all."""


class PatternSearch:
    def __init__(self, build: Callable[[], Scheme], effort: int, seed: int) -> None:
        """One unit of `effort` is about the work of testing one round of a few workers."""
        self._build = build
        self._effort = effort
        self._spent = 0
        self._random = np.random.default_rng(seed)
        self.scheme = build()
        self._assigner = Assigner(self.scheme)
        self._tallies: dict[tuple[int, Workers], Tally] = {}
        self.is_exhaustive = True
        self.rounds_tried = 0
        self.amplification = 1.0

    def breach(self, model: StragglerModel) -> Breach | None:
        self._spent = 0
        before = repr(vars(self.scheme))
        try:
            found = self._visit_every_state(model)
            if repr(vars(self.scheme)) == before:  # Otherwise, the scheme has a state of its own that was left out.
                return found
        except _TooManyError:
            pass
        self.is_exhaustive = False
        length = 2 * (model.window + self.scheme.delay)
        samples = 8 * self._effort // (length * len(self.scheme.layers) * (self.scheme.workers + 400))
        for _ in range(min(max(samples, 4), _MOST_SAMPLES)):
            found = self._play(self._sample(model, length))
            if found:
                return self._shrunk(found)
        return None

    # One round

    def _assign(self, jobs: _Jobs) -> list[Share]:
        tallies = [None if job is None else self._tallies_of(job) for job in jobs]
        shares = self._assigner.shares(tallies)
        self._assigner.needs(tallies, shares)
        return shares

    def _with_new_job(self, jobs: _Jobs, *, starts: bool) -> _Jobs:
        return ((Workers(),) * len(self.scheme.layers) if starts else None, *jobs)

    def _after(self, jobs: _Jobs, shares: Sequence[Share], stragglers: Workers) -> _Jobs:
        """Return the jobs after the round. Those that are decoded are None."""
        self.rounds_tried += 1
        after = [list(job or ()) for job in jobs]
        for age, layer, workers in shares:
            after[age][layer] |= workers - stragglers
        return tuple(tuple(job) if any(tally.wanted for tally in self._tallies_of(job)) else None for job in after)

    def _tallies_of(self, job: Sequence[Workers]) -> list[Tally]:
        return list(itertools.starmap(self._tally, enumerate(job)))

    def _tally(self, layer: int, answered: Workers) -> Tally:
        tally = self._tallies.get((layer, answered))
        if tally is None:
            decoder = decoder_of(self.scheme.layers[layer].code)
            self._spent += 1 + decoder.workers // 8 + (0 if decoder.streams else 10 + decoder.workers // 2)
            tally = Tally(decoder)
            for worker in sorted(answered):
                tally.add(worker)
            if not tally.wanted:
                coefficients = decoder.coefficients(tally.used)
                if coefficients is None:
                    tally.wanted = set(range(decoder.workers))
                else:
                    self.amplification = max(self.amplification, decoder.amplification(coefficients))
            self._tallies[layer, answered] = tally
        return tally

    # Every pattern

    def _visit_every_state(self, model: StragglerModel) -> Breach | None:
        """Patterns are extended in order of size: the fewest stragglers first, and then the fewest rounds."""
        order = itertools.count()
        start: _State = ((None,) * self.scheme.delay, (Workers(),) * (model.window - 1))
        queue: list[tuple[int, int, int, tuple[Round, ...], _State | Breach]] = [(0, 0, next(order), (), start)]
        least = {start: (0, 0)}
        choices: dict[tuple[Workers, ...], list[Workers]] = {}
        while queue:
            size, length, _, rounds, state = heapq.heappop(queue)
            if isinstance(state, Breach):
                return state
            if least[state] < (size, length):
                continue
            older, recent = state
            if recent not in choices:
                choices[recent] = list(self._allowed_after(recent, model))
            for last, outcome in self._outcomes(older, choices[recent]):
                self._spend()
                cost = (size + len(last.stragglers), length + 1)
                if isinstance(outcome, FaultError) or outcome[-1]:
                    breach = Breach((*rounds, last), outcome if isinstance(outcome, FaultError) else None)
                    heapq.heappush(queue, (*cost, next(order), (), breach))
                    continue
                following = (outcome[:-1], (*recent, last.stragglers)[1:])
                if following not in least or cost < least[following]:
                    least[following] = cost
                    heapq.heappush(queue, (*cost, next(order), (*rounds, last), following))
        return None

    def _outcomes(self, older: _Jobs, choices: Sequence[Workers]) -> Iterator[tuple[Round, _Jobs | FaultError]]:
        for starts in (True, False):
            jobs = self._with_new_job(older, starts=starts)
            stragglers = Workers()
            try:
                shares = self._assign(jobs)
                for stragglers in choices:
                    yield Round(starts, stragglers), self._after(jobs, shares, stragglers)
            except FaultError as error:
                yield Round(starts, stragglers), error

    def _allowed_after(self, recent: Sequence[Workers], model: StragglerModel) -> list[Workers]:
        """Return each set of stragglers that the model allows in the next round, the smallest first."""
        pattern = np.zeros((model.window, self.scheme.workers), bool)
        for row, stragglers in zip(pattern, recent, strict=False):
            row[list(stragglers)] = True
        found: list[tuple[int, ...]] = [()]
        for known in found:
            for worker in range(known[-1] + 1 if known else 0, self.scheme.workers):
                self._spend()
                pattern[-1] = False
                pattern[-1, [*known, worker]] = True
                if fits(model, pattern):
                    found.append((*known, worker))
            if len(found) > _MOST_CHOICES_IN_A_ROUND:
                raise _TooManyError
        return list(map(Workers, found))

    def _spend(self) -> None:
        self._spent += 1
        if self._spent > self._effort:
            raise _TooManyError

    # A sample of the patterns

    def _sample(self, model: StragglerModel, length: int) -> list[Round]:
        """Most rounds get as many stragglers as the model allows. The last rounds start no job, as a run's do."""
        pattern = np.zeros((model.window - 1 + length, self.scheme.workers), bool)
        order = self._likely_order()
        rounds = []
        for number in range(length):
            recent = pattern[number : number + model.window]
            draw = self._random.random()
            if draw < 0.4:
                order = self._likely_order()
            if draw < 0.8:
                _fill_last_round(recent, order, model)
            elif draw < 0.9:
                _fill_last_round(recent, order[: self._random.integers(1 + len(order) // 8)], model)
            starts = number < length - self.scheme.delay and self._random.random() > _SHARE_OF_IDLE_ROUNDS
            rounds.append(Round(starts, Workers(np.flatnonzero(recent[-1]).tolist())))
        return rounds

    def _likely_order(self) -> list[int]:
        """Random stragglers seldom hit a code's weak spot. Neighbours, or all who compute one chunk, often do."""
        workers: list[int] = self._random.permutation(self.scheme.workers).tolist()
        kind = self._random.integers(3)
        if kind == 1:
            return sorted(workers, key=lambda worker: (worker - workers[0]) % len(workers))
        if kind == 2:
            code = self.scheme.layers[self._random.integers(len(self.scheme.layers))].code
            rows = decoder_of(code).rows
            holders = np.bincount([chunk for row in rows for chunk, _ in row], minlength=code.chunks)
            rarest = self._random.choice(np.flatnonzero(holders == holders.min()))
            return sorted(workers, key=lambda worker: rarest not in dict(rows[worker]))
        return workers

    def _play(self, rounds: Sequence[Round]) -> Breach | None:
        self._assigner = Assigner(self._build())
        self._tallies.clear()
        jobs: _Jobs = (None,) * (self.scheme.delay + 1)
        for count, (starts, stragglers) in enumerate(rounds, 1):
            jobs = self._with_new_job(jobs[:-1], starts=starts)
            try:
                shares = self._assign(jobs)
            except FaultError as error:
                return Breach([*rounds[: count - 1], Round(starts, Workers())], error)
            try:
                jobs = self._after(jobs, shares, stragglers)
            except FaultError as error:
                return Breach(rounds[:count], error)
            if jobs[-1]:
                return Breach(rounds[:count])
        return None

    def _shrunk(self, breach: Breach) -> Breach:
        """Leave out stragglers for as long as the claim still fails, and then the first rounds."""
        tries = iter(range(_MOST_TRIES_TO_SHRINK))
        size = self.scheme.workers
        while size:
            position = 0
            while position < len(_cells(breach)) and next(tries, None) is not None:
                dropped = _cells(breach)[position : position + size]
                smaller = self._play(
                    [
                        Round(starts, stragglers - {worker for place, worker in dropped if place == number})
                        for number, (starts, stragglers) in enumerate(breach.rounds)
                    ]
                )
                breach = smaller or breach
                position += 0 if smaller else size
            size //= 2
        for skipped in reversed(range(1, len(breach.rounds))):
            shorter = self._play(breach.rounds[skipped:])
            if shorter:
                return shorter
        return breach


def _cells(breach: Breach) -> list[tuple[int, int]]:
    return [(number, worker) for number, each in enumerate(breach.rounds) for worker in sorted(each.stragglers)]


def _fill_last_round(recent: Pattern, order: Sequence[int], model: StragglerModel) -> None:
    """Add stragglers in this order while the model allows it. Those that may not straggle again are passed over."""
    for candidates in (order, [worker for worker in order if not recent[:-1, worker].any()]):
        waiting = [worker for worker in candidates if not recent[-1, worker]]
        size = len(waiting)
        misfits = 0
        while waiting and misfits < _MISFITS_PER_ROUND:
            recent[-1, waiting[:size]] = True
            if fits(model, recent):
                del waiting[:size]
                continue
            recent[-1, waiting[:size]] = False
            if size == 1:
                del waiting[0]
                misfits += 1
            size = max(1, size // 2)
