"""This module defines the object that `sgc.connect` returns."""

import functools
import math
import sys
from collections.abc import Sequence
from contextlib import ExitStack
from types import TracebackType
from typing import Any, Self

import numpy as np

from sgc.config.settings import MAX_BATCH_SIZE
from sgc.data.conversion import as_array
from sgc.engine.preflight import require_same_python
from sgc.errors import InputError, RunError, as_sgc_error, naming_keywords
from sgc.estimates.cost.budget import Budget
from sgc.estimates.cost.usage import dollars
from sgc.fleets.budget_gate import BudgetGate
from sgc.fleets.interface import Fleet
from sgc.messages import Say, Setting, printable_lines
from sgc.planning.plan import Plan
from sgc.scheduling.events import drive
from sgc.scheduling.instructions import Accept, Decode, Job
from sgc.scheduling.scheduler import Scheduler
from sgc.training.connect.user_module import UserModule
from sgc.training.data_parallel.aggregation import Accumulators, GradientAccumulator
from sgc.training.data_parallel.executor import OrderedExecutor
from sgc.training.data_parallel.master_model import upload_for_gradients
from sgc_worker.train.sampler import Rows


class Connection:
    """Workers that compute gradients for the caller's own training loop. Use it from one thread, in a `with` block."""

    def __init__(
        self,
        user_modules: UserModule | Sequence[UserModule],
        plan: Plan,
        fleet: Fleet,
        budget: Budget,
        closing: ExitStack,
        say: Say,
    ) -> None:
        self._alone = isinstance(user_modules, UserModule)
        self._user_modules = [user_modules] if isinstance(user_modules, UserModule) else user_modules
        self._fleet = fleet
        self._meter = budget.meter
        self._wire = plan.settings.wire
        self._say = say
        workload = budget.meter.workload
        self._gate = BudgetGate(fleet.start(workload, plan.latencies, 0.0), fleet.timeouts, budget, plan.latencies)
        units = [user_module.unit for user_module in self._user_modules]
        self._scheduler = Scheduler(plan.spec, workload.scheduler_config, units, reduce_config=workload.reduce_config)
        self._closing: ExitStack | None = closing.pop_all()

    def backward(self, rows: Any) -> Any:
        """Add the gradient of these rows' mean loss to each parameter's `.grad`, and return that loss.

        For a list of models, `rows` is one batch for all models, or a list with a batch or None for each model. The
        result is then a list too.

        If this method raises an error, no `.grad` has changed.
        """
        with naming_keywords():
            if self._closing is None:
                raise RunError("the connection is closed", remedy="call sgc.connect again")
            batches = self._batches(rows)
            refreshed = [user_module for user_module in batches if user_module.refresh()]
            try:
                if refreshed:
                    self._upload_again(refreshed)
                totals = self._compute(batches)
            except BaseException as error:
                self.__exit__(type(error), error, None)
                if isinstance(error, OSError):
                    raise as_sgc_error(error) from error
                raise
            losses = self._apply(totals, batches)
            if self._alone:
                return losses[0]
            return losses

    def close(self) -> None:
        self.__exit__(None, None, None)

    def __enter__(self) -> Self:
        return self

    def __exit__(
        self, kind: type[BaseException] | None, error: BaseException | None, traceback: TracebackType | None
    ) -> None:
        closing = self._closing
        self._closing = None
        if closing is None:
            return
        with closing:
            if error:
                self._fleet.abort(error)
            for ended in self._gate.drain():
                self._meter.record(ended)
        if self._fleet.costs_money:
            usage = self._meter.usage
            self._say(f"{usage.jobs:,.0f} gradients cost about ${dollars(usage, self._meter.workload):.3g}.")

    def _upload_again(self, changed: Sequence[UserModule]) -> None:
        require_same_python(self._fleet, [setting for module in changed for setting in module.code.bytecode])
        upload_for_gradients([module.master for module in self._user_modules], self._fleet.run_store, self._say)

    def _batches(self, rows: Any) -> dict[UserModule, Rows]:
        """Return the batch of each model that has one."""
        count = len(self._user_modules)
        if (isinstance(rows, list | tuple) or getattr(rows, "ndim", 0) > 1) and len(rows):
            first = rows[0]
        else:
            first = 0
        one_for_each = not self._alone and (first is None or isinstance(first, slice) or np.ndim(first) > 0)
        if one_for_each and len(rows) != count:
            raise InputError(
                f"there are {count} models and {len(rows)} batches", remedy="give one for each, or one for all"
            )
        given = zip(self._user_modules, rows if one_for_each else [rows] * count, strict=True)
        return {module: self._checked(batch) for module, batch in given if not (one_for_each and batch is None)}

    def _checked(self, given: Any) -> Rows:
        samples = len(self._user_modules[0].master.definition.data.train)
        if isinstance(given, slice):
            rows = np.arange(*given.indices(samples))
        else:
            rows = as_array("rows", given)
        if rows.dtype == bool and rows.shape == (samples,):
            rows = np.flatnonzero(rows)
        if rows.ndim != 1 or rows.dtype.kind not in "iu" or not 0 < len(rows) <= MAX_BATCH_SIZE:
            raise InputError(
                f"rows is {rows.dtype} of shape {rows.shape}",
                remedy=f"give 1 to {MAX_BATCH_SIZE:,} numbers of the data's rows",
            )
        outside = rows[(rows >= samples) | (rows < -samples)]
        if outside.size:
            raise InputError(f"rows has {outside[0]}, and the data has {samples:,} rows", remedy="count them from 0")
        return np.ascontiguousarray(rows.astype(np.int64) % samples)

    def _compute(self, batches: dict[UserModule, Rows]) -> dict[Job, GradientAccumulator]:
        fleet = self._fleet
        totals: dict[Job, GradientAccumulator] = {}
        failures: list[BaseException] = []
        for user_module, rows in batches.items():
            fleet.run_store.gradients.publish(
                user_module.unit, user_module.step, user_module.master.frame_for(user_module.step, rows)
            )
            self._scheduler.add_step(user_module.unit, len(rows))
            user_module.step += 1
        executor = OrderedExecutor(fleet.parallel_fetches, failures.append)
        sums = Accumulators(fleet, executor, {module.unit: len(module.master.trainable) for module in batches})

        def finish(job: Job) -> None:
            totals[job] = sums.pop(job)
            fleet.applied(job, None)

        try:
            for message in drive(self._scheduler, self._gate):
                self._meter.record(message)
                if isinstance(message, Accept):
                    sums.accept(message)
                elif isinstance(message, Decode):
                    executor.then(functools.partial(finish, message.job))
                if self._gate.exhausted:
                    raise RunError(Setting("max_cost") + " is used up", remedy="connect again, with a larger one")
                if failures:
                    break
            executor.join()
        finally:
            executor.abandon()
            executor.join()
        for failure in failures:
            raise failure
        return totals

    def _apply(self, totals: dict[Job, GradientAccumulator], batches: dict[UserModule, Rows]) -> list[float | None]:
        for job in totals:
            for line in self._fleet.run_store.gradients.step_output.take(job):
                print(printable_lines(line.text), file=sys.stdout if line.kind == "stdout" else sys.stderr)
        for job, total in totals.items():
            if total.failure:
                which = "the model" if self._alone else f"model {job.model}"
                raise RunError(f"{which} failed on a worker: {total.failure}")
        gradients = {job.unit: total.finish(job, self._wire) for job, total in totals.items()}
        losses = {}
        for user_module, rows in batches.items():
            gradient = gradients[user_module.unit]
            user_module.master.take(gradient, len(rows))
            losses[user_module] = gradient.loss / gradient.weight if gradient.weight > 0 else math.nan
        return [losses.get(user_module) for user_module in self._user_modules]
