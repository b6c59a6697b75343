"""A launch uploads a prepared run with its folder, and starts the state machine that drives it.

`resume --detach` of a run that is still in AWS only changes its stored plan. It needs neither the data nor the code.
"""

import functools
import time
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import Any

import numpy as np

from sgc.config.run_config import Config
from sgc.detached import mirror, plan_file, starting_workers, terms
from sgc.detached.bucket import INPUTS, Bucket, input_key, plan_key
from sgc.detached.detached_run import DetachedRun
from sgc.detached.link import write_link
from sgc.detached.records import Record, name_from, new_id
from sgc.detached.stack_runs import StackRuns
from sgc.engine import preflight
from sgc.engine.attempt import Attempt
from sgc.engine.checkpoints.manager import CheckpointManager
from sgc.engine.prepared_run import PreparedRun
from sgc.engine.reporter import Reporter
from sgc.engine.supplying import has_needs, supply, with_supply
from sgc.errors import InputError, Interrupted, SgcError
from sgc.estimates.cost.budget import start_usd
from sgc.estimates.cost.usage import Meter, Usage, dollars
from sgc.estimates.detached_master import DetachedMaster
from sgc.estimates.workload import Workload
from sgc.fleets.aws.detached_fleet import DetachedFleet
from sgc.fleets.aws.heartbeat import start_beating
from sgc.fleets.store.run_store import RunStore
from sgc.fleets.store.shared_inputs import data_key, upload_each
from sgc.machine import this_python
from sgc.planning.unit_plans import ModelStats, make_unit_plans, require_not_behind
from sgc.results import AnyRun, ListedRun, Training
from sgc.runs.run_unit import steps_left
from sgc.sweeps import ranking
from sgc.sweeps.waves import later_models
from sgc_worker.storage.base import in_parallel
from sgc_worker.storage.folder_store import FolderStore
from sgc_worker.train.progress import Progress


def launch(attempt: Attempt) -> AnyRun:
    """Return the run's status as it starts."""
    fleet = attempt.fleet
    assert isinstance(fleet, DetachedFleet)
    prepared = attempt.prepared
    plan = prepared.plan
    reporter = attempt.reporter
    with attempt.under_way():
        workload = fleet.priced(prepared.workload)
        terms.require_room(prepared, workload)
        checkpoints = _restore_checkpoints(attempt, workload)
        attempt.account_for_losses(checkpoints)
        meter = Meter(workload, replace(checkpoints.state.usage))
        budget = fleet.budget_for(meter, plan.settings.max_cost, attempt.ledger)
        ping_usd = fleet.finish_pinging(
            meter, is_needed=bool(prepared.bytecode) or has_needs(prepared.needs, plan.settings)
        )
        preflight.require_same_python(fleet, prepared.bytecode)
        preflight.require_memory(prepared.units, fleet)
        reporter.release()

        if plan.settings.max_cost is not None:  # Trying the environment on a worker costs money.
            spent_usd = dollars(meter.usage, meter.workload) + ping_usd + meter.usage.master_usd
            terms.require_a_start(prepared, meter.workload, plan.settings.max_cost, spent_usd, round(meter.usage.jobs))
        prepared.supply = supply(
            prepared.needs, plan.settings, fleet, reporter.say, is_function=bool(prepared.function)
        )
        if prepared.supply:
            meter.workload = with_supply(meter.workload, prepared.supply)
            ping_usd += start_usd(meter.workload, 1, fleet.start_seconds(meter.workload, 1))
        preflight.choose_route(plan, budget, fleet, reporter.say)
        workload = meter.workload
        reporter.say(prepared.kind.announcement(prepared, plan, workload))
        workers_usd = dollars(meter.usage, workload) + ping_usd
        spent_usd = workers_usd + meter.usage.master_usd
        limit = terms.agree_on_limit(prepared, workload, spent_usd, round(meter.usage.jobs), reporter)

        attempt.write_inputs(workload)
        # The cost of these calls is only estimated, which is not enough under a limit that the user has set.
        if plan.settings.max_cost is None and steps_left(prepared.units):
            workers_usd += fleet.start_workers_for_a_master(workload, preflight.first_workers(plan, workload))
        status = attempt.monitor(checkpoints, meter).store_status().result
        stack = StackRuns(fleet.deployment)
        run_id = new_id()
        launch_id = new_id()
        with _uploading(stack.bucket, run_id):
            _upload_inputs(prepared, stack.bucket, run_id)
            run = replace(prepared, workload=workload)
            launched = plan_file.Launched(run, fleet.known_quota, this_python(), fleet.worker)
            stack.bucket.write(plan_key(run_id, launch_id), plan_file.pack(launched))
            _, manifest = mirror.Upload(stack.bucket, run_id, 0, {}).of(attempt.folder)
            is_marked = starting_workers.mark(stack.bucket, run_id, fleet)
            master_usd = meter.usage.master_usd + fleet.wait_for_a_master(workload.prices)
            record = Record(
                name=name_from(attempt.folder.path.name),
                id=run_id,
                launch=launch_id,
                launched_at=time.time(),
                manifest=manifest,
                summary=ranking.listed_with(ListedRun(name="", out="", status="running", changed=""), status),
                steps_saved=status.jobs,
                limit_usd=limit,
                prices=workload.prices,
                saving_seconds=terms.saving_seconds(prepared, workload),
                workers_usd=workers_usd,
                master_usd=master_usd,
            )
            record = stack.records.create(record)
        _start(attempt, stack, record)
        with suppress(OSError):  # The folder now has all that earlier attempts had left in the store.
            for session in attempt.ledger.sessions:
                fleet.run_store.clear(session)
    launched_run = launched_as(status, record.name, attempt.folder.shown)
    if is_marked:
        try:
            starting_workers.unmark_when_ready(stack.bucket, run_id, fleet)
        except KeyboardInterrupt:
            raise Interrupted("interrupted", next_step=" ".join(launched_run.notes[:2])) from None
    return launched_run


def launched_as(status: AnyRun, name: str, shown: str) -> AnyRun:
    """`shown` is how this machine names the run."""
    notes = (
        f"The run {name} has started in AWS, and goes on without this machine.",
        f"To watch it: sgc attach {shown}",
        f"To fetch its result: sgc pull {shown}",
    )
    return replace(status, status="running", stopped=None, detached=name, notes=notes)


def _restore_checkpoints(attempt: Attempt, workload: Workload) -> CheckpointManager:
    """Local workers have their store in the run's folder. They cost nothing, so the limit does not count them."""
    folder = attempt.folder
    if not (attempt.prepared.resumed and folder.read_config()[0].run.fleet == "local"):
        return attempt.restore_checkpoints(workload, attempt.fleet.run_store)
    checkpoints = attempt.restore_checkpoints(workload, RunStore(FolderStore(folder.scratch), "float32"))
    checkpoints.state.usage = Usage(jobs=checkpoints.state.usage.jobs)
    checkpoints.save_usage()
    return checkpoints


@contextmanager
def _uploading(bucket: Bucket, run_id: str) -> Iterator[None]:
    """Until the run has its record, a heartbeat keeps `sgc clean` from its files."""
    session = f"{INPUTS}{run_id}"
    bucket.write(f"{session}/alive", b"0")
    heartbeat = start_beating(bucket, session)
    try:
        yield
    finally:
        heartbeat.stop()


def _upload_inputs(prepared: PreparedRun[Any], bucket: Bucket, run_id: str) -> None:
    """Workers read the shared copy, which may expire. Each file crosses the user's connection once at most."""
    arrays = {data_key(digest): array for each in prepared.possible_definitions for digest, array in each.arrays}
    sources = {key: source for each in prepared.possible_definitions for key, source in each.sources.items()}

    def upload(key: str) -> None:
        own_key = input_key(run_id, key)
        if key in arrays and bucket.exists(key):  # A master may write the shared code, so that is never copied.
            bucket.copy(key, own_key)
            return
        if key in arrays:
            bucket.upload(own_key, functools.partial(np.save, arr=arrays[key]))
        else:
            bucket.write(own_key, sources[key])
        bucket.copy(own_key, key)

    upload_each(upload, [*arrays, *sources])
    if prepared.supply:  # A master checks each of these against the hash in its key.
        in_parallel(lambda key: bucket.copy(key, input_key(run_id, key)), prepared.supply.all_keys)


def _start(attempt: Attempt, stack: StackRuns, record: Record) -> None:
    write_link(attempt.folder, stack.link_to(record).model_copy(update={"is_origin": True}))
    try:
        stack.start(record)
    except SgcError:
        with suppress(OSError, SgcError):  # The folder still has all of the run.
            stack.records.delete(record)
            attempt.folder.link.unlink()
        raise


def read_launched(detached: DetachedRun) -> plan_file.Launched:
    """Return the stored run, with arrays that have only their number of rows, and with no code."""
    record = detached.record
    content = detached.stack.bucket.read(plan_key(record.id, record.launch))
    return plan_file.unpack(content, lambda digest, rows: np.empty((rows, 0)), lambda key: b"")


def relaunch(detached: DetachedRun, config: Config, result: AnyRun, reporter: Reporter) -> AnyRun:
    """`config` has the changed settings, and `result` says where the run stands."""
    stack = detached.stack
    seen = detached.record
    launched = read_launched(detached)
    run = launched.run
    master = DetachedMaster(stack.deployment.master_memory_mb)
    if isinstance(result, Training):
        _take_config(launched, config, master)
        for unit, model in zip(run.units, result.models, strict=False):
            unit.progress = Progress(steps=model.steps, stopped=model.stopped)
        require_not_behind(run.units)
    else:
        run.plan = replace(run.plan, settings=config.run)
        run.workload = replace(run.workload, detached=master)

    spent_usd = seen.workers_usd + seen.master_usd
    limit = terms.agree_on_limit(run, run.workload, spent_usd, result.jobs, reporter)

    saving_seconds = terms.saving_seconds(run, run.workload)
    launch_id = new_id()
    stack.bucket.write(plan_key(seen.id, launch_id), plan_file.pack(launched))

    def restart(record: Record) -> None:
        if record.launch != seen.launch or record.state == "deleting":
            raise InputError(f"the run {seen.name} has just been resumed elsewhere", remedy="see `sgc runs`")
        record.launch = launch_id
        record.launched_at = time.time()
        record.state = "running"
        record.pulled = "no"
        record.limit_usd = limit
        record.saving_seconds = max(record.saving_seconds, saving_seconds)
        record.cause = None
        record.failures = 0
        record.is_held = False
        record.counted_until = None
        record.summary = replace(record.summary, stopped=None)

    record = stack.records.change(seen.name, restart).record
    detached.record = record
    if detached.folder:
        write_link(detached.folder, detached.link_from(detached.folder))
    stack.start(record)
    return launched_as(result, record.name, detached.folder.shown if detached.folder else record.name)


def _take_config(launched: plan_file.Launched, config: Config, master: DetachedMaster) -> None:
    """Only the length, the number of trials and the limits can differ from the stored plan's."""
    run = launched.run
    known = len(run.units)
    entries = config.entries[:known]
    stats = [ModelStats(0, 0, train_rows=unit.definition.train_rows) for unit in run.units]
    lengths = make_unit_plans(config.run, entries, stats, 0.0)
    for unit, entry, length in zip(run.units, entries, lengths, strict=True):
        schedule = unit.plan.eval_schedule._replace(last=length.eval_schedule.last)
        unit.plan = replace(unit.plan, steps=length.steps, eval_schedule=schedule)
        unit.definition = replace(unit.definition, settings=entry.settings)

    # The plan has only the first of the run's models, so the waves that were added still count as later ones.
    added = Counter(place.wave for place in config.places[known:])
    launched.kind.added_models = config.models[known:]
    run.plan = replace(
        run.plan, settings=config.run, later_models=(*added.values(), *later_models(config.run, config.sweep))
    )
    scheduler_config = run.plan.workload(pairs=run.workload.scheduler_config.pairs).scheduler_config
    run.workload = replace(run.workload, scheduler_config=scheduler_config, detached=master)
    run.sweep = config.sweep and run.sweep and run.sweep.model_copy(update={"searches": config.sweep.searches})
    run.refresh()
