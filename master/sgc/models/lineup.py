"""A run's models, each kind of them tried once, and the plan fitted to them."""

from collections import Counter
from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import replace
from typing import NamedTuple

from sgc.coding.specs import SoloSpec
from sgc.config.settings import Config
from sgc.data.loading import BUILT_IN
from sgc.errors import InputError
from sgc.estimates.placement import StoredArray
from sgc.models import reach, splitting, timing, travel
from sgc.models.blame import blaming
from sgc.models.code import Code
from sgc.models.entrants import Entrant
from sgc.models.recipes import Recipe, make_recipes
from sgc.models.trial import Basics, Trial
from sgc.planning.courses import Profile
from sgc.planning.default_sizes import suited
from sgc.planning.plans import Plan
from sgc.preparation.preparations import Preparation
from sgc.runs.folder import Fixed
from sgc.scheduling.courses import Course
from sgc_worker.metrics import METRICS, Metric
from sgc_worker.protocol import StoredRows
from sgc_worker.seeds import derive_seed


class Past(NamedTuple):
    """What a run that is resumed settled when it began."""

    fixed: Fixed
    preparations: Sequence[Preparation]


class Lineup:
    def __init__(self, config: Config, plan: Plan, past: Past | None = None, *, as_adam: bool = False) -> None:
        """`as_adam` sizes every state as `sgc simulate --parameters` does, so that the two agree."""
        self._seed = plan.settings.seed
        self._fixed, self._as_adam = past and past.fixed, as_adam
        config.require_objects()
        self.code = Code(config.objects, past.fixed.folders if past else ())
        self._firsts: dict[str, int] = {}
        self._findings: list[splitting.Findings] = []
        # A run that has begun goes on, whatever its code reads.
        with nullcontext(list[str]()) if past or not config.has_own_code else reach.watching_files() as self.warnings:
            self._try(config, plan, past)
        self.size_for(plan)

    def _try(self, config: Config, plan: Plan, past: Past | None) -> None:
        stored, as_released = (past.preparations, not past.fixed.prepared) if past else ((), False)
        self.recipes = make_recipes(config.models, self._seed, stored, code=self.code, as_released=as_released)
        self._as_given = self.recipes
        for index, recipe in enumerate(self.recipes):
            self._firsts.setdefault(recipe.kind, index)
        if not (isinstance(plan.spec, SoloSpec) or plan.may_turn_solo or plan.auto):
            self.findings()  # First, since it refuses some layers by name that would otherwise only fail.
        basics = {}
        for kind, index in self._firsts.items():
            with blaming(f"--model {self.recipes[index].settings.model}"):
                basics[kind] = Trial(*self._subject(index)).basics()
        self.basics = [basics[recipe.kind] for recipe in self.recipes]

    def size_for(self, plan: Plan) -> None:
        """Fit this plan to the models, and in a new run, give them the sizes that suit its scheme."""
        self.recipes = self._as_given if self._fixed else [_suit(recipe, plan) for recipe in self._as_given]
        models = [recipe.settings for recipe in self.recipes]
        pairs = zip(models, self._as_given, strict=True)
        lengthened = [own for own, given in pairs if own.epochs != given.settings.epochs]
        self.sized_for_solo = bool(lengthened) and plan.undecided
        # Accuracy on a few rows moves in jumps, and stands still for long while a rare class is learnt.
        by_loss = any(own.patience for own in lengthened) and not plan.settings.metric
        self.watched: Metric | None = self._fixed.watched if self._fixed else "loss" if by_loss else None
        metric = self._metric(plan.settings.metric)
        profiles = [_profile(*pair, as_adam=self._as_adam) for pair in zip(self.recipes, self.basics, strict=True)]
        self.plan = plan.fitted(models, profiles, metric, self.watched or metric)
        self._check()

    def entrants(self, courses: Sequence[Course], channels_last: Sequence[bool] = ()) -> list[Entrant]:
        layouts = channels_last or [False] * len(courses)
        rows = enumerate(zip(self.recipes, courses, layouts, strict=True))
        return [Entrant(recipe, course, self._seed, index, layout) for index, (recipe, course, layout) in rows]

    def findings(self) -> list[splitting.Findings]:
        """Raises if a model's batch cannot be split."""
        if not self._findings:
            found = {kind: splitting.try_out(*self._subject(index)) for kind, index in self._firsts.items()}
            self._findings = [found[recipe.kind] for recipe in self.recipes]
        return self._findings

    def try_legs(self) -> None:
        entrants = self.entrants(self.plan.courses)
        for index in self._firsts.values():
            travel.try_legs(entrants[index])

    def costs(self, *, layouts: bool) -> list[timing.Cost]:
        """Measured once for each kind, and each power of two of the batch size."""
        entrants, steps = self.entrants(self.plan.courses), Counter[tuple[str, int]]()
        keys = [(each.recipe.kind, each.course.batch_size.bit_length()) for each in entrants]
        for key, entrant in zip(keys, entrants, strict=True):
            steps[key] += entrant.course.steps * (layouts and not entrant.recipe.optimizer)
        firsts = dict(zip(reversed(keys), reversed(entrants), strict=True))
        measured = {key: timing.measure(entrant, steps[key]) for key, entrant in firsts.items()}
        return [measured[key] for key in keys]

    def fix_rungs(self, rungs: Sequence[Sequence[int]]) -> None:
        """A run keeps the rungs that it began with, however it is extended."""
        pairs = zip(self.plan.courses, rungs, strict=True)
        courses = tuple(replace(course, scoring=course.scoring._replace(rungs=tuple(own))) for course, own in pairs)
        self.plan = replace(self.plan, courses=courses)

    def _subject(self, index: int) -> tuple[Recipe, int]:
        return self.recipes[index], derive_seed(self._seed, index)

    def _metric(self, asked: Metric | None) -> Metric:
        offered = [("loss", *METRICS[recipe.supply.preparation.target.kind]) for recipe in self.recipes]
        for recipe, own in zip(self.recipes, offered, strict=True):
            if asked and asked not in own:
                what = "classes" if asked in METRICS["classes"] else "amounts"
                raise InputError(
                    f"--model {recipe.settings.model} predicts no {what}, so use --metric {' or '.join(own)}"
                )
        return asked or ("accuracy" if all("accuracy" in own for own in offered) else "loss")

    def _check(self) -> None:
        for recipe, basics, course in zip(self.recipes, self.basics, self.plan.courses, strict=True):
            if basics.normalises and course.batch_size < 2:
                raise InputError(f"--model {recipe.settings.model} normalises over samples; raise --batch-size")
            if course.scoring.last is not None and not course.held_out_rows:
                flag = "halving" if course.scoring.rungs else "patience" if course.scoring.patience else "eval-every"
                raise InputError(f"--{flag} needs held-out data to score, and --validation is 0; raise it")


def _suit(recipe: Recipe, plan: Plan) -> Recipe:
    """The built-in data keeps the paper's sizes."""
    settings, data = recipe.settings, recipe.data
    if plan.sizes_are_given or settings.data.lower() in BUILT_IN:
        return recipe
    split_batch = None if plan.undecided or isinstance(plan.spec, SoloSpec) else plan.settings.batch_size
    changes = suited(settings, data.train.sample_shape, len(data.train_rows), len(data.held_out_rows), split_batch)
    return replace(recipe, settings=settings.model_copy(update=changes))


def _profile(recipe: Recipe, basics: Basics, *, as_adam: bool) -> Profile:
    settings = recipe.settings
    moments = 2 if as_adam or settings.optimizer != "sgd" else bool(settings.momentum)
    state_bytes = (basics.weights_bytes - basics.given_bytes) * (
        1 + bool(settings.patience)
    ) + 4 * basics.parameters * moments
    data = recipe.data
    arrays = tuple(
        StoredArray(digest, array.nbytes, len(array), held_out=place >= len(StoredRows._fields))
        for place, (digest, array) in enumerate(data.arrays)
    )
    return Profile(basics.parameters, state_bytes, len(data.train_rows), len(data.held_out_rows), arrays)
