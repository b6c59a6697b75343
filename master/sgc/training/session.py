"""One sitting of a run, from its settings to its saved weights."""

import math
import shlex
import shutil
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, closing, contextmanager
from dataclasses import replace

import torch

from sgc.coding.specs import describe
from sgc.config.settings import Config
from sgc.errors import InputError, RunError, SgcError
from sgc.fleets.choosing import open_fleet
from sgc.fleets.computing import ComputingFleet
from sgc.planning.cost import Meter, Usage
from sgc.planning.plans import Plan
from sgc.planning.simulation import summarise
from sgc.planning.traces import write_trace
from sgc.planning.tuning import forecast
from sgc.planning.workload import Workload
from sgc.reporting.progress import Display
from sgc.results import TrainedModel, Training
from sgc.runs.folder import RunFolder, write_json
from sgc.runs.record import Record, trace_of
from sgc.scheduling.desk import share_out
from sgc.scheduling.scheduler import layout_for
from sgc.training.checkpoints import Checkpoints, Position, write_tensors
from sgc.training.checks import evaluate
from sgc.training.learner import Learner, copy_of, share
from sgc.training.loop import Loop, stopping_on_signals
from sgc.training.recipes import make_recipes
from sgc.training.trainer import Trainer
from sgc_worker.stores import replacing

MAX_HELD_BYTES = 8 * 2**30
_SMALL_CHUNK = 8


def run_session(
    config: Config, plan: Plan, folder: RunFolder, display: Display, fingerprint: Mapping[str, str] | None = None
) -> Training:
    """`fingerprint` is that of the run to continue, whose lock the caller holds. With None, a run begins."""
    with ExitStack() as stack:
        stack.enter_context(_one_thread())
        display.hold()
        fleet, plan = open_fleet(config.run, plan, folder.scratch, display.say)
        stack.enter_context(closing(fleet))
        learners = _make_learners(config, plan)
        workload = _workload(plan, learners, display)
        current = {name: digest for each in learners for name, digest in each.recipe.fingerprint().items()}
        if fingerprint is None:
            stack.enter_context(folder.locked())
            folder.require_unused()
        elif changed := [name for name, digest in current.items() if fingerprint.get(name) != digest]:
            raise InputError(f"{changed[0]} has changed since the run began; restore it, or start a new run")
        checkpoints = Checkpoints(folder.checkpoints)
        position = _restore(checkpoints, learners, display)
        display.release()
        workload = fleet.priced(workload)
        settings = plan.settings.model_copy(update={"fleet": fleet.name, "out": None})
        folder.write_config(Config(settings, [each.recipe.settings for each in learners]), current)
        shutil.rmtree(folder.scratch, ignore_errors=True)
        stack.callback(shutil.rmtree, folder.scratch, ignore_errors=True)
        try:
            return _train(
                plan, workload, learners, position, fleet=fleet, folder=folder, checkpoints=checkpoints, display=display
            )
        except OSError as error:
            raise RunError(f"{error}; {_how_to_resume(folder)}") from error


def _how_to_resume(folder: RunFolder) -> str:
    return f"continue with: sgc resume {shlex.quote(str(folder.path))}"


@contextmanager
def _one_thread() -> Iterator[None]:
    """The master's sums are bound by memory, and its cores are the local workers'."""
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(threads)


def _make_learners(config: Config, plan: Plan) -> list[Learner]:
    seed = plan.settings.seed
    recipes, steps = make_recipes(config.models, seed), share_out(plan.jobs, plan.models)
    return [
        Learner(recipe, index, seed=seed, batch_size=plan.batch_size, total_steps=steps[index])
        for index, recipe in enumerate(recipes)
    ]


def _workload(plan: Plan, learners: list[Learner], display: Display) -> Workload:
    mixing = [learner for learner in learners if learner.findings.mixes_samples]
    workload = plan.workload([learner.size(plan.settings.wire) for learner in learners], pairs=bool(mixing))
    layout = layout_for(plan.spec, workload.rules)
    held = sum(layer.code.workers for layer in layout.layers if not layer.code.streams) * max(workload.sizes).gradient
    if held > MAX_HELD_BYTES:
        raise InputError(
            f"--code cyclic would hold {held / 2**30:.0f} GiB of answers for one job, "
            f"and the limit is {MAX_HELD_BYTES >> 30}; use --code groups"
        )
    notes = [note for learner in learners for note in (*learner.recipe.notes, *learner.findings.notes)]
    if mixing and plan.batch_size < 2:
        raise InputError(f"--model {mixing[0].recipe.settings.model} normalises over samples; raise --batch-size")
    if mixing and (smallest := min(stop - start for start, stop in layout.chunks)) < _SMALL_CHUNK:
        notes.append(
            f"BatchNorm uses each chunk's own statistics, and a chunk holds as few as {smallest} samples. "
            "Fewer workers or a larger batch will train better."
        )
    for note in dict.fromkeys(notes):
        display.say(note)
    return workload


def _restore(checkpoints: Checkpoints, learners: list[Learner], display: Display) -> Position:
    checkpoint, notes = checkpoints.load()
    for note in notes:
        display.say(note)
    if checkpoint is None:
        return Position(models=[learner.progress for learner in learners], usage=Usage())
    position, states = checkpoint
    for learner, progress, state in zip(learners, position.models, states, strict=True):
        if progress.steps > learner.total_steps:
            raise InputError(
                f"the run has done {position.usage.jobs:.0f} jobs, and --jobs counts from its start; raise it"
            )
        learner.restore(state, progress)
    return position


def _train(
    plan: Plan,
    workload: Workload,
    learners: list[Learner],
    position: Position,
    *,
    fleet: ComputingFleet,
    folder: RunFolder,
    checkpoints: Checkpoints,
    display: Display,
) -> Training:
    scheme = "auto" if plan.auto else describe(plan.spec, plan.workers)
    left = sum(len(learner.steps_left) for learner in learners)
    display.say(f"Scheme: {scheme} on {plan.workers} workers; {left} jobs of {plan.batch_size} samples to do.")
    if left and fleet.clock == "wall":
        estimate = forecast(plan.spec, replace(workload, jobs=left), plan.latencies)
        display.say(f"Estimated cost: ${estimate:.3g}, from simulated latencies. --max-cost sets a limit.")
    meter = Meter(workload, replace(position.usage))
    if left:
        share(learners, fleet.exchange)
        if plan.settings.max_cost is None or meter.committed_to_warm_up(plan.spec.workers) <= plan.settings.max_cost:
            meter.add_warm_up(fleet.warm_up(plan.spec.workers))
    with closing(Record(folder.record, position.record_bytes)) as record:
        record.start(scheme, fleet.clock, position.usage.seconds)
        trainer = Trainer(
            plan.settings, learners, position, fleet=fleet, record=record, checkpoints=checkpoints, display=display
        )
        loop = Loop(plan, learners, fleet, trainer, meter, record)
        with stopping_on_signals(trainer.abort):
            with display.progress(int(position.usage.jobs), plan.jobs, fleet.clock):
                loop.run()
            if trainer.failure and not isinstance(trainer.failure, SgcError):
                raise trainer.failure  # A model may be half updated, so the last checkpoint stays the last.
            trainer.save(meter.usage, loop.next_round)
    if trace := trace_of(folder.record, plan.workers):
        write_trace(folder.trace, trace)
    if trainer.failure:
        raise type(trainer.failure)(f"{trainer.failure}. The run is saved; {_how_to_resume(folder)}")

    usage = trainer.position.usage
    notes = [*(plan.notes_after(usage.rounds) if fleet.clock == "simulated" else ()), *loop.advisor.switches]
    if loop.over_budget:
        notes.append(f"Stopped to stay within --max-cost; {_how_to_resume(folder)} --max-cost DOLLARS")
    elif display.shows_hints and not plan.auto:
        notes += loop.advisor.hints(plan.spec)
    result = Training(
        **summarise(loop.scheduler.spec, workload, usage, fleet.clock),
        notes=tuple(notes),
        out=str(folder.path),
        fleet=fleet.name,
        models=[_finish(learner, folder) for learner in learners],
        max_gradient_error=trainer.position.max_gradient_error,
        dispatch_seconds=usage.dispatch_seconds / max(1, usage.rounds),
        decode_seconds=trainer.position.decode_seconds / max(1, usage.jobs),
        bandwidth_mbps=plan.settings.bandwidth or fleet.bandwidth_mbps(),
        stopped="max-cost" if loop.over_budget else None,
    )
    write_json(folder.result, result.to_dict())
    return result


def _finish(learner: Learner, folder: RunFolder) -> TrainedModel:
    path = folder.weights / f"model-{learner.index}.safetensors"
    state = {name: copy_of(value) for name, value in learner.model.state_dict().items() if torch.is_tensor(value)}
    with replacing(path) as partial:
        write_tensors(partial, state)
    progress = learner.progress
    loss, accuracy = (None, None) if progress.diverged else evaluate(learner)
    diverged = progress.diverged or not math.isfinite(loss or 0)
    return TrainedModel(
        name=learner.recipe.settings.name or "",
        steps=progress.steps,
        loss=None if diverged else progress.last_loss if loss is None else loss,
        train_loss=progress.last_loss,
        accuracy=None if diverged else accuracy,
        diverged=diverged,
        weights=str(path),
        classes=learner.recipe.classes,
    )
