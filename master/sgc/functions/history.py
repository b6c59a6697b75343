"""`History` is a study as plain data. It follows from the run's log of results alone, and needs no Optuna.

Every trial of a wave starts from the same copy of the study. The copy changes only when the wave is closed,
and then takes the trials in their order. So faults and the number of workers change no trial.
"""

import itertools
import time
from typing import Any, NamedTuple

from sgc.runs.results_log import Note
from sgc_worker.functions.report import Entry, ItemFailure
from sgc_worker.wire import plain

Record = dict[str, Any]
"""`sgc_worker/functions/trial_records.py` describes the record of a trial."""


class Changes(NamedTuple):
    """A run has made these changes to the study that it began with."""

    trials: dict[int, Record]
    user_attrs: dict[str, Any]
    counters: dict[str, int]


class History:
    def __init__(self, start: Note, trials: int, wave: int) -> None:
        self._start = start.fields
        self._count = trials
        self._wave = wave
        self._closed = Changes({}, {}, {})
        self._outcomes: dict[int, Record] = {}
        """Each item of the open wave has one, once it has ended."""
        self.open_items = range(min(wave, trials))
        self.numbers = self._numbers()
        """Each item of the open wave is the trial with this number."""
        self.has_stopped = False
        """`study.stop` has been called, so no other wave begins."""
        self.uncaught: tuple[int, ItemFailure] | None = None
        """This trial of the open wave has raised an exception that the user's `catch` does not list."""

    @property
    def is_wave_complete(self) -> bool:
        return 0 < len(self._outcomes) == len(self.open_items)

    def study(self) -> bytes:
        """Return the study that the trials of the open wave start from."""
        start = self._start
        return plain.dumps(
            start
            | {
                "trials": self._trials(),
                "user_attrs": start["user_attrs"] | self._closed.user_attrs,
                "counters": start["counters"] | self._closed.counters,
                "numbers": self.numbers,
            }
        )

    def add(self, entry: Entry) -> Record:
        """Take a trial that has ended, and return its outcome. Its `trial` is None if the grid had no point left."""
        outcome: Record = plain.loads(entry.value) if entry.value else {"trial": self._blank(entry.number)}
        if entry.failure:
            trial = outcome["trial"]
            if trial["state"] == "RUNNING":  # Its process has died, and the last of its reports are lost.
                trial |= {"intermediate_values": {}, "complete": trial["start"]}
            trial |= {"state": "FAIL", "values": None}
            if outcome.get("is_caught") is False:
                self.uncaught = min(filter(None, [self.uncaught, (entry.number, entry.failure)]))
        self._outcomes[entry.item] = outcome
        return outcome

    def changes(self) -> Changes:
        """Of the open wave, this has only the trials before the first one that is missing."""
        changes = Changes(dict(self._closed.trials), dict(self._closed.user_attrs), dict(self._closed.counters))
        outcomes = [self._outcomes[item] for item in itertools.takewhile(self._outcomes.__contains__, self.open_items)]
        for outcome in outcomes:
            if outcome["trial"]:
                changes.trials[outcome["trial"]["number"]] = outcome["trial"]
            changes.user_attrs.update(outcome.get("user_attrs", {}))
            changes.counters.update(outcome.get("counters", {}))
        if self.is_wave_complete:
            self._append(changes, [trial for outcome in outcomes for trial in outcome.get("enqueued", ())])
        return changes

    def close_wave(self, note: Note) -> None:
        """The note says what the user's callbacks have done."""
        self._closed = self.changes()
        self._append(self._closed, note.fields.get("trials", []))
        self._closed.user_attrs.update(note.fields.get("user_attrs", {}))
        self.has_stopped = any(each.get("stop") for each in (note.fields, *self._outcomes.values()))
        first = self.open_items.stop
        self.open_items = range(first, first if self.has_stopped else min(first + self._wave, self._count))
        self.numbers = self._numbers()
        self._outcomes = {}
        self.uncaught = None

    def _trials(self) -> list[Record]:
        return list((dict(enumerate(self._start["trials"])) | self._closed.trials).values())

    def _numbers(self) -> list[int]:
        """Optuna takes the enqueued trials first."""
        trials = self._trials()
        waiting = (trial["number"] for trial in trials if trial["state"] == "WAITING")
        return list(itertools.islice(itertools.chain(waiting, itertools.count(len(trials))), len(self.open_items)))

    def _append(self, changes: Changes, trials: list[Record]) -> None:
        first = 1 + max([len(self._start["trials"]) - 1, *changes.trials])
        changes.trials.update({number: trial | {"number": number} for number, trial in enumerate(trials, first)})

    def _blank(self, number: int) -> Record:
        """The trial has failed before it could say anything."""
        parts = ("params", "distributions", "user_attrs", "system_attrs", "intermediate_values")
        enqueued = next(iter(self._trials()[number:]), {})
        return {name: {} for name in parts} | enqueued | {"number": number, "state": "RUNNING", "start": time.time()}
