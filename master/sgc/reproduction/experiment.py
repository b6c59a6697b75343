"""An `Experiment` gives the tables and figures their runs. It makes each run once, on all of this machine's cores."""

import multiprocessing
import os
import signal
import threading
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import Future, ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from contextlib import contextmanager
from typing import Any, NamedTuple, TypeVar

from sgc.coding.spec_text import own_name
from sgc.coding.specs import OwnSpec, RoundSpec, describe
from sgc.coding.user_calls import UnsupportedError
from sgc.errors import InputError, RunError
from sgc.fleets.local.processes import cores
from sgc.messages import Setting
from sgc.planning.modes import mode_of
from sgc.planning.plan import Plan
from sgc.reproduction import published, tasks
from sgc.reproduction.tasks import Guess, Run, Setup

CODED_FAMILIES = ("m-sgc", "sr-sgc", "gc")
_FEWER_REPEATS = 3
_MOST_PROCESSES = 8

_Value = TypeVar("_Value")


class Entry(NamedTuple):
    """This is one row of Table 1: a scheme under a code."""

    label: str
    plan: Plan
    paper: str | None
    """The paper has this row under this name."""

    @property
    def load(self) -> float:
        return self.plan.spec.loads(self.plan.code)[0]

    @property
    def has_rounds(self) -> bool:
        return isinstance(self.plan.spec, RoundSpec | OwnSpec)


def entries_of(setup: Setup, schemes: Sequence[str], codes: Sequence[str]) -> tuple[list[Entry], list[str]]:
    """Return the paper's rows and the added ones, with a note on each row that a code has refused."""

    def entry(scheme: str, code: str | None = None, paper: str | None = None) -> Entry:
        plan = setup.changed(scheme=scheme, code=code or setup.settings.code).plan()
        if plan.auto or mode_of(plan.spec).stacks:
            raise InputError(
                Setting("scheme", scheme) + " is no fixed way to split a batch", remedy="use sgc compare for it"
            )
        return Entry(describe(plan.spec, plan.workers) + (f" --code {plan.code}" if code else ""), plan, paper)

    entries = [entry(family, paper=family) for family in published.TABLE_1]
    entries += map(entry, schemes)
    notes = []
    for code in codes:
        refusals = []
        coded = [*CODED_FAMILIES, *filter(own_name, schemes)]
        for scheme in coded:
            try:
                entries.append(entry(scheme, code))
            except UnsupportedError as refusal:
                refusals.append(refusal)
                notes.append(f"{scheme} has no row for this code, because {refusal.problem}.")
        if len(refusals) == len(coded):
            raise refusals[0]
    by_label: dict[str, Entry] = {}
    for each in entries:
        by_label.setdefault(each.label, each)
    return [each._replace(label=_short(each.label, entries)) for each in by_label.values()], notes


def _short(text: str, entries: Sequence[Entry]) -> str:
    """Leave out the folders of the user's files, unless only they tell two names apart."""
    names = {name for each in entries for name in (each.plan.spec.family, str(each.plan.code))}
    if len(set(map(os.path.basename, names))) == len(names):
        for name in sorted(names, key=len, reverse=True):
            text = text.replace(name, os.path.basename(name))
    return text


class Experiment:
    def __init__(
        self,
        setup: Setup,
        resnet: Setup,
        entries: Sequence[Entry],
        repeats: int,
        pool: ProcessPoolExecutor,
        trained: Mapping[str, list[Run]],
        loads_trace: str | None,
    ) -> None:
        """`trained` has the runs on real workers, by label. `loads_trace` is a recording of several loads."""
        self.setup = setup
        self.resnet = resnet
        self.entries = entries
        self.repeats = repeats
        self.fewer_repeats = min(repeats, _FEWER_REPEATS)
        self.trained = trained
        self.clock = "Measured" if trained else "Simulated"
        self.loads_trace = loads_trace
        self._pool = pool
        self._futures: dict[str, Future[Any]] = {}
        owns = [each.plan for each in entries if isinstance(each.plan.spec, OwnSpec)]
        self._own_schemes = tuple(dict.fromkeys(str(plan.settings.scheme) for plan in owns))
        self.families = [*CODED_FAMILIES, *dict.fromkeys(plan.spec.family for plan in owns)]
        """These schemes have parameters to choose."""

    def label(self, scheme: str) -> str:
        return _short(scheme, self.entries)

    def start_training(self) -> "Future[list[float]]":
        plan = self.entries[0].plan
        first = plan.unit_plans[0]
        return self._submit(tasks.training_losses, first.steps, first.batch_size, plan.settings.seed)

    def main_runs(self) -> dict[str, list[Run]]:
        """Return the runs of Table 1, by label."""
        if self.trained:
            return dict(self.trained)
        started = {each.label: self.start(Setup(each.plan.settings), self.repeats) for each in self.entries}
        return {label: results_of(futures) for label, futures in started.items()}

    def start(self, setup: Setup, repeats: int) -> "list[Future[Run]]":
        return [self.start_one(setup, repeat) for repeat in range(repeats)]

    def start_one(self, setup: Setup, repeat: int, uncoded_rounds: int = 0) -> "Future[Run]":
        return self._submit(tasks.simulated_run, self._for_repeat(setup, repeat), uncoded_rounds)

    def start_guesses(self, setup: Setup, rounds: int, repeat: int | None = None) -> "Future[list[Guess]]":
        """Without `repeat`, the latencies have a seed that no run has."""
        setup = self._for_repeat(setup, self.repeats if repeat is None else repeat)
        return self._submit(tasks.guesses, setup, rounds, self._own_schemes)

    def best_of(self, guesses: "Future[list[Guess]]") -> dict[str, Guess]:
        """Return the fastest setting of each scheme that has parameters."""
        ranked = sorted(guesses.result(), key=lambda guess: guess.seconds)
        best = {guess.family: guess for guess in reversed(ranked)}
        return {family: best[family] for family in self.families if family in best}

    @staticmethod
    def _for_repeat(setup: Setup, repeat: int) -> Setup:
        return setup.changed(seed=setup.settings.seed + repeat)

    def _submit(self, function: Callable[..., _Value], *arguments: object) -> "Future[_Value]":
        key = repr((function, arguments))
        if key not in self._futures:
            self._futures[key] = self._pool.submit(function, *arguments)
        return self._futures[key]


def results_of(futures: "Iterable[Future[_Value]]") -> list[_Value]:
    return [future.result() for future in futures]


@contextmanager
def process_pool() -> Iterator[ProcessPoolExecutor]:
    """After an error or Ctrl-C, the processes are ended at once."""
    others = set(multiprocessing.active_children())
    context = multiprocessing.get_context("spawn")
    pool = ProcessPoolExecutor(min(cores(), _MOST_PROCESSES), context, _follow_the_parent)
    # The processes inherit these. Their matrices are small, and the other cores have work of their own.
    limits = [name for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS") if name not in os.environ]
    os.environ.update(dict.fromkeys(limits, "1"))
    try:
        yield pool
    except BrokenProcessPool:
        raise RunError("a process of the simulation has died", remedy="free some memory, and try again") from None
    finally:
        for name in limits:
            del os.environ[name]
        for process in set(multiprocessing.active_children()) - others:
            process.kill()
        pool.shutdown(cancel_futures=True)


def _follow_the_parent() -> None:
    """The parent handles Ctrl-C. If it is killed, this process ends too."""
    parent = multiprocessing.parent_process()
    assert parent is not None

    def end_after_it() -> None:
        parent.join()
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=end_after_it, daemon=True).start()
