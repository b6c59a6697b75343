"""`resume --detach` of a run that is still in AWS changes its stored plan. It needs neither the data nor the code."""

import time
from collections import Counter
from dataclasses import replace

import numpy as np

from sgc.config.run_config import Config
from sgc.detached import plan_file, terms
from sgc.detached.bucket import plan_key
from sgc.detached.detached_run import DetachedRun
from sgc.detached.launch import launched_as
from sgc.detached.link import write_link
from sgc.detached.records import Record, new_id
from sgc.engine.reporter import Reporter
from sgc.errors import InputError
from sgc.estimates.detached_master import DetachedMaster
from sgc.planning.unit_plans import ModelStats, make_unit_plans, require_not_behind
from sgc.results import Training
from sgc.sweeps.waves import later_models
from sgc_worker.train.progress import Progress


def read_launched(detached: DetachedRun) -> plan_file.Launched:
    """Return the stored run, with arrays that have only their number of rows, and with no code."""
    record = detached.record
    content = detached.stack.bucket.read(plan_key(record.id, record.launch))
    return plan_file.unpack(content, lambda digest, rows: np.empty((rows, 0)), lambda key: b"")


def relaunch(detached: DetachedRun, config: Config, result: Training, reporter: Reporter) -> Training:
    """`config` has the changed settings, and `result` says where the run stands."""
    stack = detached.stack
    seen = detached.record
    launched = read_launched(detached)
    run = launched.run
    _take_config(launched, config, DetachedMaster(stack.deployment.master_memory_mb))
    for unit, model in zip(run.units, result.models, strict=False):
        unit.progress = Progress(steps=model.steps, stopped=model.stopped)
    require_not_behind(run.units)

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
    models = config.models[:known]
    stats = [ModelStats(0, 0, train_rows=unit.definition.train_rows) for unit in run.units]
    lengths = make_unit_plans(config.run, models, config.places[:known], stats, 0.0)
    for unit, settings, length in zip(run.units, models, lengths, strict=True):
        schedule = unit.plan.eval_schedule._replace(last=length.eval_schedule.last)
        unit.plan = replace(unit.plan, steps=length.steps, eval_schedule=schedule)
        unit.definition = replace(unit.definition, settings=settings)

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
