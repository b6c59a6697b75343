"""This module tunes on a run's own latencies, for `--scheme auto` and for the hint at the end of a run."""

import sys
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import replace

import numpy as np

from sgc.coding.specs import SoloSpec, Spec, describe, parse
from sgc.estimates.latency.call_latency import Latencies
from sgc.estimates.latency.traces import TraceRow, from_calls, trace_row_of
from sgc.estimates.workload import Decoding, Workload
from sgc.planning.plan import Plan
from sgc.planning.simulation import measure, score
from sgc.planning.tuning.offline import tune
from sgc.results import Candidate
from sgc.scheduling.events import Clock, Ended, Event
from sgc.scheduling.instructions import Decode, Instruction, RoundEnded
from sgc.scheduling.scheduler import Scheduler
from sgc.scheduling.unit import at_speeds

_DRIFT = 1.25
_DRIFT_QUANTILES = (0.5, 0.9)
_SWITCH_BELOW_SHARE = 0.95
_HINT_BELOW_SHARE = 0.8
_REMEMBERED_ROUNDS = 40
_STEPS_TO_SIMULATE = 10

_Choice = tuple[Spec, Decoding]


class AutoTuner:
    """This class picks a new scheme during a run.

    The store never changes. Who sums may change, unless the user chose it.
    """

    def __init__(
        self, plan: Plan, workload: Workload, clock: Clock, bandwidth_mbps: Callable[[], float | None] = lambda: None
    ) -> None:
        self._plan = plan
        self._clock = clock
        self._bandwidth_mbps = bandwidth_mbps
        self._workload = workload.cut_to(min(_STEPS_TO_SIMULATE * workload.models, 200))
        self._whole = workload
        self._window = max(128, 4 * workload.workers)
        remembered = max(_REMEMBERED_ROUNDS, plan.settings.probe_rounds) * workload.workers
        self._calls: deque[TraceRow] = deque(maxlen=max(self._window, remembered))
        self._computed_seconds = 0.0
        self._computed_samples = 0.0
        self._rounds = 0
        self._jobs = 0
        self._tuned_on: Latencies | None = None
        self._search: Future[_Choice] | None = None
        self.switches: list[str] = []

    def observe(self, scheduler: Scheduler, message: Instruction | Event) -> None:
        if isinstance(message, Ended):
            self._record_call(message)
        elif isinstance(message, RoundEnded):
            self._rounds += 1
        elif isinstance(message, Decode):
            self._jobs += 1
        if self._plan.auto and not scheduler.successor and isinstance(message, RoundEnded | Decode):
            self._steer(scheduler)

    def hints(self, spec: Spec) -> list[str]:
        """Return the settings that would have been clearly faster or cheaper than `spec` was."""
        latencies = self._latencies()
        if latencies is None or self._plan.has_own_coding:  # A search would call the user's code unasked.
            return []
        workload = replace(self._measured_workload(), decode=self._whole.decode)
        used = measure(spec, workload, latencies)
        faster = tune(workload, latencies, "time").trade_off
        no_slower = [each for each in faster if each.seconds_per_job <= used.seconds_per_job]
        picks = [each for each in faster[:1] if each.seconds_per_job < _HINT_BELOW_SHARE * used.seconds_per_job]
        picks += [each for each in no_slower[-1:] if each.cost_usd < _HINT_BELOW_SHARE * used.cost_usd]
        solo = self._solo(workload, latencies)
        if solo and solo.seconds_per_job < _HINT_BELOW_SHARE * used.seconds_per_job:
            picks.insert(0, solo)
        if self._plan.settings.decode == "master" and workload.bandwidth_mbps:
            summed = measure(spec, replace(workload, decode="fleet"), latencies)
            if summed.seconds_per_job < _HINT_BELOW_SHARE * used.seconds_per_job:
                picks.append(summed)
        return [_hint(pick, used) for pick in dict.fromkeys(picks)]

    def _record_call(self, ended: Ended) -> None:
        row = trace_row_of(ended)
        if ended.task.segments or row is None:
            return
        self._calls.append(row)
        if ended.compute_seconds is not None:
            self._computed_seconds += ended.compute_seconds
            self._computed_samples += row.samples

    def _steer(self, scheduler: Scheduler) -> None:
        if self._search is None and self._is_time_to_tune():
            latencies = self._latencies()
            if latencies:
                self._tuned_on = latencies
                self._calls.clear()
                background = ThreadPoolExecutor(1, "sgc-tune")
                self._search = background.submit(
                    self._choose, (scheduler.spec, scheduler.decode or "master"), self._measured_workload(), latencies
                )
                # On a simulated clock tuning takes no time, which keeps the run repeatable.
                background.shutdown(wait=self._clock == "simulated")
        if self._search and self._search.done():
            spec, decode = self._search.result()
            self._search = None
            if (spec, decode) != (scheduler.spec, scheduler.decode):
                scheduler.switch(spec, replace(self._workload, decode=decode).reduce_config)
                if decode == scheduler.decode or scheduler.successor:
                    how = ""
                else:
                    how = f" with --decode {decode}"
                self.switches.append(
                    f"After {self._jobs} steps, auto chose {describe(spec, self._workload.workers)}{how}."
                )

    def _is_time_to_tune(self) -> bool:
        if self._tuned_on is None:
            return self._rounds >= self._plan.settings.probe_rounds
        if len(self._calls) < self._window:
            return False
        samples, seconds = np.array([(call.samples, call.seconds) for call in self._calls]).T
        added = self._tuned_on.slope * samples
        expected = np.quantile(self._tuned_on.base, _DRIFT_QUANTILES) + added.mean()
        seen = np.quantile(seconds - added, _DRIFT_QUANTILES) + added.mean()
        drifted = bool(((seen > _DRIFT * expected) | (expected > _DRIFT * seen)).any())
        if not drifted:
            self._calls.clear()
        return drifted

    def _choose(self, current: _Choice, workload: Workload, latencies: Latencies) -> _Choice:
        run = self._plan.settings
        # By default this thread would hold the interpreter for 5 ms after each of the fleet's system calls.
        interval = sys.getswitchinterval()
        sys.setswitchinterval(1e-4)
        try:
            best = tune(workload, latencies, run.objective, fixed_workers=run.fixed_workers).candidates[0]
            solo = self._solo(workload, latencies)
            if solo and score(solo, run.objective) < score(best, run.objective):
                best = solo
            staying = measure(current[0], replace(workload, decode=current[1]), latencies)
        finally:
            sys.setswitchinterval(interval)
        if score(best, run.objective)[0] > _SWITCH_BELOW_SHARE * score(staying, run.objective)[0]:
            return current
        spec = parse(best.scheme, workers=workload.workers, models=workload.models, code=self._plan.code)
        return spec, best.decode or "master"

    def _solo(self, workload: Workload, latencies: Latencies) -> Candidate | None:
        """Predict `solo`, and price it for the workload's jobs.

        Its speed depends on the run's length, so the whole run is simulated.
        """
        if not self._plan.may_pick_solo:
            return None
        unit_plans = at_speeds(self._whole.unit_plans, [latencies.slope] * workload.models)
        whole = measure(SoloSpec(workload.workers), replace(workload, unit_plans=unit_plans), latencies)
        return replace(whole, cost_usd=whole.cost_usd * workload.jobs / self._whole.expected_steps)

    def _latencies(self) -> Latencies | None:
        run = self._plan.settings
        slope = self._plan.latencies.slope
        if self._clock == "wall" and run.seconds_per_sample is None and self._computed_samples:
            slope = self._computed_seconds / self._computed_samples
        trace = from_calls(self._calls, self._workload.workers)
        if not trace:
            return None
        return Latencies(trace, slope, run.seed)

    def _measured_workload(self) -> Workload:
        bandwidth = self._workload.bandwidth_mbps or self._bandwidth_mbps()
        return replace(self._workload, bandwidth_mbps=bandwidth, decode=self._plan.settings.decode)


def _hint(pick: Candidate, used: Candidate) -> str:
    if used.cost_usd:
        cost = f" and {_share(pick.cost_usd / used.cost_usd)} of the cost"
    else:
        cost = ""
    if pick.decode in (None, used.decode):
        how = ""
    else:
        how = f" --decode {pick.decode}"
    return (
        f"Simulated on this run's latencies, --scheme {pick.scheme}{how} "
        f"takes {_share(pick.seconds_per_job / used.seconds_per_job)} of the time{cost}."
    )


def _share(share: float) -> str:
    if share >= 0.01:
        return f"{share:.0%}"
    return "under 1%"
