"""Everything that can still refuse a run: its data, its models, its size and its checkpoint."""

from collections.abc import Mapping, Sequence

from sgc.config.settings import ModelSettings
from sgc.errors import InputError
from sgc.planning.cost import Usage
from sgc.planning.plans import Plan
from sgc.planning.workload import Workload
from sgc.reporting.progress import Display
from sgc.scheduling.desk import share_out
from sgc.scheduling.scheduler import layout_for
from sgc.training.checkpoints import Checkpoints, Position
from sgc.training.learner import Learner
from sgc.training.recipes import make_recipes

MAX_HELD_BYTES = 8 * 2**30
_SMALL_CHUNK = 8


def make_learners(models: Sequence[ModelSettings], plan: Plan) -> list[Learner]:
    seed = plan.settings.seed
    recipes, steps = make_recipes(models, seed), share_out(plan.jobs, plan.models)
    return [
        Learner(recipe, index, seed=seed, batch_size=plan.batch_size, total_steps=steps[index])
        for index, recipe in enumerate(recipes)
    ]


def make_workload(plan: Plan, learners: Sequence[Learner], display: Display) -> Workload:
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


def fingerprint(learners: Sequence[Learner]) -> dict[str, str]:
    """A digest for each input that must not change during a run."""
    digests = {}
    for learner in learners:
        recipe, data = learner.recipe, learner.recipe.data
        digests[f"{learner.index}/data"] = "".join(data.train.digests + data.held_out.digests)
        digests[f"{learner.index}/model"] = recipe.architecture.source or ""
        digests[f"{learner.index}/loss"] = recipe.loss.source or ""
    return digests


def require_unchanged(learners: Sequence[Learner], before: Mapping[str, str]) -> None:
    for key, digest in fingerprint(learners).items():
        if before.get(key) != digest:
            index, setting = key.split("/")
            name = getattr(learners[int(index)].recipe.settings, setting)
            raise InputError(f"the {setting} {name} has changed since the run began; restore it, or start a new run")


def restore(checkpoints: Checkpoints, learners: Sequence[Learner], display: Display) -> Position:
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
