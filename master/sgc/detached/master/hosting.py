"""A `DetachedAttempt` sets up the driver inside the master function, and mirrors what the driver leaves."""

import functools
import os
import shutil
import tempfile
import threading
import time
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from sgc.coding.specs import SoloSpec
from sgc.config.settings import FIELDS
from sgc.data.dataset import Array
from sgc.detached import plan_file, starting_workers
from sgc.detached.bucket import Bucket, input_key, plan_key
from sgc.detached.master.lease import Invocation, Lease
from sgc.detached.master.mirrored_folder import LeasedLedger, MirroredFolder
from sgc.detached.master.supervisor import RESERVE_SECONDS, Supervisor
from sgc.detached.records import MASTER_LOG_FORMAT, Record
from sgc.engine.attempt import Attempt
from sgc.engine.driver import Driver
from sgc.engine.prepared_run import PreparedRun
from sgc.engine.reporter import Reporter
from sgc.errors import InputError, SgcError, as_sgc_error
from sgc.estimates import detached_master
from sgc.fleets.aws.deployment import Deployment
from sgc.fleets.aws.detached_fleet import DetachedFleet
from sgc.fleets.aws.stack_config import StackConfig
from sgc.fleets.opening import using
from sgc.fleets.rpc.retry import LAMBDA_WAIT_SECONDS
from sgc.fleets.store.shared_inputs import data_key
from sgc.machine import this_python
from sgc.planning.modes import mode_of
from sgc.results import AnyRun
from sgc.runs.folder import RunFolder, write_result
from sgc.runs.json_lines import append_rows
from sgc.runs.run_state import read_stored_checkpoints
from sgc.runs.status import RunStatus
from sgc.sweeps import ranking
from sgc.usercode.running import preserve_global_state
from sgc_worker.environment.environments import Environments
from sgc_worker.environment.manifest import SupplyError
from sgc_worker.storage.atomic import replacing
from sgc_worker.storage.factory import open_store
from sgc_worker.usercode import importer

_WAITS_IN_AN_ATTEMPT = 3
"""A model that hangs must be stopped within one attempt, because the next one would try it again."""
_LAST_WRITES_SECONDS = 3.0
_ENVIRONMENTS = Environments(lambda: Path(tempfile.gettempdir(), "sgc-environments"))


class DetachedAttempt:
    def __init__(self, lease: Lease, bucket: Bucket, invocation: Invocation, supervisor: Supervisor) -> None:
        self._lease = lease
        self._bucket = bucket
        self._invocation = invocation
        self._supervisor = supervisor
        self._scratch = _scratch_for(lease.record.id)
        self._folder = MirroredFolder(self._scratch / "runs" / lease.record.name, bucket, lease)
        self._reporter = LogReporter(self._folder)
        self._result: AnyRun | None = None
        self.gave_up_waiting = False

    def run(self) -> SgcError | None:
        """Return the error that ended the attempt, or None if the run has its result."""
        folder = self._folder
        folder.restore()
        error = None
        try:
            self._result = self._completed(self._drive())
            write_result(folder.result, self._result)
        except (SgcError, OSError) as failure:
            error = as_sgc_error(failure)
            reason = self._supervisor.reason
            if reason:
                self._reporter.say(f"The next master takes over, because {reason.problem}.")
        self._supervisor.work_has_returned()
        self._lease.change()  # A master that has lost the lease uploads nothing more.
        folder.persist(0)
        with suppress(OSError):
            folder.sweep(self._lease.attempt)
        return error

    def pause(self, reason: SgcError) -> None:
        self._driver.pause(reason)
        self._fleet.wind_down()

    def interrupt(self, reason: SgcError) -> None:
        self._driver.interrupt(reason)

    def show_progress(self, master_usd: float) -> None:
        self._fleet.charge_for_master(master_usd)
        self._folder.show_status()

    def summarise_in(self, record: Record) -> None:
        status = self._reporter.status
        if status:
            record.summary = ranking.listed_with(record.summary, status.result)

    def finish_in(self, record: Record) -> None:
        assert self._result is not None
        record.summary = ranking.listed_with(record.summary, self._result)
        record.state = "finished"
        record.cause = None

    def _drive(self) -> AnyRun:
        record = self._lease.record
        folder = self._folder
        content = self._bucket.read(plan_key(record.id, record.launch))
        launched = plan_file.unpack(content, self._open_array, self._read_input)
        if launched.run.bytecode and launched.python != this_python():
            raise InputError(
                f"the run's objects need Python {launched.python}, and the stack runs {this_python()}",
                remedy=f"run `sgc deploy --runtime python{launched.python}`, and resume the run",
            )
        self._enter_environment(launched.run)
        with preserve_global_state():
            launched.run.kind.catch_up(launched.run, folder)
        prepared = self._for_this_attempt(launched.run)
        if record.failures and record.cause:
            self._reporter.say(f"This master goes on from the last checkpoint, because {record.cause}.")

        say = self._reporter.say
        deployment = self._deployment(prepared)
        fleet = DetachedFleet(
            deployment, prepared.plan.settings, say, say, folder.session, needs_torch=not prepared.function
        )
        fleet.known_quota = launched.quota  # The master's role may not read the quota.
        if self._lease.attempt == 1:  # The stack may have changed before a later attempt.
            fleet.worker = launched.worker
            fleet.wait_for_the_launch = functools.partial(starting_workers.wait_while_marked, self._bucket, record.id)
        if prepared.supply:
            fleet.run_store.use_environment(prepared.supply.manifest)
            for key in prepared.supply.all_keys:
                fleet.run_store.inputs.note_upload(
                    key, functools.partial(self._bucket.copy, input_key(record.id, key), key)
                )
        fleet.held_back_usd = (RESERVE_SECONDS + record.saving_seconds) * self._lease.second_usd(record)
        started_at = time.monotonic() - max(0.0, time.time() - record.launched_at)
        try:
            with using(fleet), preserve_global_state():
                ledger = LeasedLedger(folder.ledger, self._lease)
                self._fleet = fleet
                self._driver = Driver(Attempt(prepared, folder, fleet, self._reporter, started_at, ledger))
                call_seconds = prepared.plan.settings.call_timeout if prepared.function else 0.0
                self._supervisor.supervise(self, _closing_seconds(prepared), call_seconds)
                return self._driver.run()
        finally:
            self.gave_up_waiting = fleet.gave_up_waiting

    def _enter_environment(self, run: PreparedRun[Any]) -> None:
        """A master builds the user's models too. It never runs a function."""
        key = run.supply.manifest if run.supply and not run.function else None
        own_copies = f"{self._invocation.store}/{input_key(self._lease.record.id, '')}"
        try:
            if _ENVIRONMENTS.use(key, open_store(own_copies) if key else self._bucket):
                importer.forget_files()
        except SupplyError as error:
            raise InputError(str(error)) from None

    def _for_this_attempt(self, run: PreparedRun[Any]) -> PreparedRun[Any]:
        given = run.plan.settings
        seconds = self._invocation.ends_at - time.monotonic()
        changes = {
            "max_cost": 0.0 if self._supervisor.only_saves else self._lease.record.limit_usd,
            "outage_wait": min(given.outage_wait or LAMBDA_WAIT_SECONDS, seconds / _WAITS_IN_AN_ATTEMPT),
            "tensorboard": False,  # `sgc pull` writes these files from the run's logs.
        }
        if given.checkpoint_seconds == FIELDS["checkpoint_seconds"].default:
            changes["checkpoint_seconds"] = detached_master.CHECKPOINT_SECONDS
        plan = replace(run.plan, settings=given.model_copy(update=changes))
        if plan.auto and plan.may_pick_solo and read_stored_checkpoints(self._folder):  # It has chosen solo.
            plan = replace(plan, spec=SoloSpec(plan.workers), auto=False)
        return replace(run, plan=plan, launched_with=given)

    def _deployment(self, prepared: PreparedRun[Any]) -> Deployment:
        region = os.environ.get("AWS_REGION") or os.environ["AWS_DEFAULT_REGION"]
        config = StackConfig(stack="this stack", region=region, profile=None)
        return Deployment(
            stack_config=config,
            session=config.session(),
            stack=config.stack,
            function=self._invocation.worker,
            store=self._invocation.store,
            in_vpc=prepared.workload.in_vpc,
            master_memory_mb=self._invocation.memory_mb,
        )

    def _completed(self, result: AnyRun) -> AnyRun:
        """Add the master's time up to its end, and say if the user has stopped the run."""
        self._lease.change()
        record = self._lease.record
        unsent = [path for path in self._folder.own_files() if path.parent.name.endswith(self._folder.weights.name)]
        seconds = _LAST_WRITES_SECONDS + detached_master.transfer_seconds(sum(path.stat().st_size for path in unsent))
        last_usd = seconds * self._lease.second_usd(record) + len(unsent) * record.prices.s3_write
        costs = result.costs | {"master": record.master_usd + last_usd}
        result = replace(result, costs=costs, cost_usd=sum(costs.values()))
        if not (result.stopped and self._supervisor.stop_was_asked):
            return result
        note = f"Stopped by `sgc stop`. To continue the run: sgc resume {record.name} --detach"
        return replace(result, stopped="stopped", notes=(*result.notes[:-1], note))

    def _open_array(self, digest: str, rows: int) -> Array:
        path = self._scratch / data_key(digest)
        if not path.exists():
            with replacing(path) as partial:
                self._bucket.download(input_key(self._lease.record.id, data_key(digest)), partial)
        try:
            array: Array = np.load(path, mmap_mode="r", allow_pickle=False)
        except (ValueError, EOFError):
            raise InputError("the run's data has changed in the bucket", remedy="start a new run") from None
        return array

    def _read_input(self, key: str) -> bytes:
        return self._bucket.read(input_key(self._lease.record.id, key))


def _scratch_for(run_id: str) -> Path:
    """A function's disk outlasts its call, so it may hold another run's files."""
    parent = Path(tempfile.gettempdir(), "sgc-master")
    for other in parent.glob("*"):
        if other.name != run_id:
            shutil.rmtree(other, ignore_errors=True)
    for partial in parent.rglob(".*.partial"):
        partial.unlink()
    return parent / run_id


def _closing_seconds(prepared: PreparedRun[Any]) -> float:
    """A data-parallel master may have two checkpoints to upload when it hands over."""
    return detached_master.transfer_seconds(2 * mode_of(prepared.plan.spec).held_bytes(prepared.workload))


class LogReporter(Reporter):
    """The launch has checked the input and confirmed the cost, and the user's `on_score` is not in AWS."""

    def __init__(self, folder: RunFolder) -> None:
        self._folder = folder
        self._lock = threading.Lock()
        self.status: RunStatus | None = None

    def say(self, line: str) -> None:
        with self._lock, suppress(OSError):
            row = {"time": round(time.time(), 3), "text": line}
            append_rows(self._folder.master_log, [row], MASTER_LOG_FORMAT)

    def progress(self, *, live: bool) -> AbstractContextManager[Callable[[RunStatus], None]]:
        return nullcontext(self._keep)

    def _keep(self, status: RunStatus) -> None:
        self.status = status
