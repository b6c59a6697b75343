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
from sgc.engine.kind import PreparedRun
from sgc.engine.reporter import Reporter
from sgc.errors import InputError
from sgc.estimates.detached_master import DetachedMaster
from sgc.planning.unit_plans import ModelStats, make_model_plans, require_not_behind
from sgc.results import Training
from sgc.sweeps.waves import later_models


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
    run = _with_config(launched.run, config, DetachedMaster(stack.deployment.master_memory_mb))
    known = result.models[: run.plan.models]
    require_not_behind([model.steps for model in known], run.plan.model_plans)
    pairs = zip(known, run.plan.model_plans, strict=True)
    steps_left = sum(model_plan.steps - model.steps for model, model_plan in pairs if not model.stopped)

    spent_usd = seen.workers_usd + seen.master_usd
    limit = terms.agree_on_limit(run, run.workload, spent_usd, result.jobs, steps_left, reporter)

    saving_seconds = terms.saving_seconds(run, run.workload)
    launch_id = new_id()
    stack.bucket.write(plan_key(seen.id, launch_id), plan_file.pack(launched._replace(run=run)))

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


def _with_config(run: PreparedRun, config: Config, master: DetachedMaster) -> PreparedRun:
    """Only the length, the number of trials and the limits can differ from the stored plan's."""
    settings = config.run
    known = run.plan.models
    models = config.models[:known]
    stats = [ModelStats(0, 0, train_rows=len(definition.data.train_rows)) for definition in run.definitions]
    lengths = make_model_plans(settings, models, config.places[:known], stats, 0.0)
    model_plans = tuple(
        replace(old, steps=new.steps, eval_schedule=old.eval_schedule._replace(last=new.eval_schedule.last))
        for old, new in zip(run.plan.model_plans, lengths, strict=True)
    )
    # The plan has only the first of the run's models, so the waves that were added still count as later ones.
    added = Counter(place.wave for place in config.places[known:])
    later = (*added.values(), *later_models(settings, config.sweep))
    plan = replace(run.plan, settings=settings, model_plans=model_plans, later_models=later)
    scheduler_config = plan.workload(pairs=run.workload.scheduler_config.pairs).scheduler_config
    return replace(
        run,
        plan=plan,
        workload=replace(run.workload, model_plans=model_plans, scheduler_config=scheduler_config, detached=master),
        definitions=[replace(each, settings=model) for each, model in zip(run.definitions, models, strict=True)],
        sweep=config.sweep and run.sweep and run.sweep.model_copy(update={"searches": config.sweep.searches}),
        added_models=config.models[known:],
    )
