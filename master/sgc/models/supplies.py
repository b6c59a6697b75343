"""Each model's data, prepared as its architecture and its loss need. Models that agree share one copy."""

import functools
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sgc.config.settings import ModelSettings
from sgc.data.dataset import Array, Samples
from sgc.data.splits import Split
from sgc.errors import InputError
from sgc.models import outputs
from sgc.preparation import tasks
from sgc.preparation.inputs import Inputs, TableInputs, in_blocks
from sgc.preparation.opening_lines import opening_lines
from sgc.preparation.preparations import Preparation, model_inputs
from sgc.preparation.scaling import Scaling
from sgc.preparation.sheets import Sheet
from sgc.preparation.sources import Division, Origin, Source
from sgc.preparation.targets import Target
from sgc.preparation.tasks import Output
from sgc_worker.metrics import IGNORED, Tally
from sgc_worker.protocol import CodeRef
from sgc_worker.sources import ReadSource


@dataclass(frozen=True, kw_only=True)
class Supply:
    preparation: Preparation
    loss: str
    """The name of a built-in loss, or of the user's function."""
    data: Split
    baseline: dict[str, float]
    notes: list[str]
    warnings: tuple[str, ...]


class _Need(NamedTuple):
    """All that a model's inputs depend on. `model` is None for the user's own."""

    origin: Origin
    validation: float | None
    model: str | None
    scale: bool | None


class _Fitted(NamedTuple):
    division: Division
    inputs: Inputs
    scaling: Scaling | None
    parts: list[Array]


class Supplies:
    def __init__(self, seed: int, read: ReadSource, objects: Mapping[str, object], *, as_released: bool) -> None:
        self._seed, self._read, self._as_released = seed, read, as_released
        self.source = functools.cache(functools.partial(Source, objects=objects, as_released=as_released))
        self._fit_inputs, self._fit = functools.cache(self._inputs), functools.cache(self._supply)
        self._outputs: dict[str, Output | None] = {}
        self._restored: dict[object, Supply] = {}

    def fitted(self, settings: ModelSettings, architecture: CodeRef, loss: CodeRef | None) -> Supply:
        """With no `loss`, the one that suits is chosen."""
        built_in = None if architecture.source else architecture.name
        need = _Need(Origin.of(settings), settings.validation, built_in, False if self._as_released else settings.scale)
        if (key := repr((need, architecture, loss))) not in self._outputs:
            self._outputs[key] = self._output(need, architecture, loss)
        ignored = settings.loss_args.get("ignore_index")
        ignored = ignored if isinstance(ignored, int) else IGNORED
        return self._fit(need, self._outputs[key], loss and loss.name, bool(loss and loss.source), ignored)

    def restored(self, settings: ModelSettings, preparation: Preparation, loss: CodeRef) -> Supply:
        """As the run fitted it when it began."""
        origin = Origin.of(settings)
        if (key := (origin, settings.validation, id(preparation))) not in self._restored:
            source, inputs, scaling = self.source(origin), preparation.inputs, preparation.scaling
            if source.labels.shape != preparation.target.shape:
                raise source.changed()
            parts = [model_inputs(each, scaling, inputs.shape) for each in source.features(inputs)]
            fitted = _Fitted(source.divide(settings.validation, self._seed), inputs, scaling, parts)
            self._restored[key] = _assemble(source, fitted, preparation, loss.name)
        return self._restored[key]

    def _inputs(self, need: _Need) -> _Fitted:
        source = self.source(need.origin)
        division = source.divide(need.validation, self._seed)
        scaled = need.model is not None if need.scale is None else need.scale
        if source.has_several_inputs and (need.model or scaled):
            remedy = "give your own with --model" if need.model else "leave --scale out"
            raise InputError(f"{source.name} has several inputs, and built-in models and scaling take one; {remedy}")
        inputs = source.fit_inputs(division.train_rows, need.model, scaled=scaled)
        features, scaling = source.features(inputs), None
        if scaled and need.model != "resnet18":  # It normalises its first layer.
            always = bool(need.scale) or isinstance(inputs, TableInputs)
            scaling = source.fit_scaling(features[0], inputs, division.train_rows, always=always)
        if scaling and need.model and isinstance(inputs, TableInputs):
            scaling = scaling.model_copy(update={"order": inputs.order_by_name()})
        return _Fitted(division, inputs, scaling, [model_inputs(each, scaling, inputs.shape) for each in features])

    def _output(self, need: _Need, architecture: CodeRef, loss: CodeRef | None) -> Output | None:
        """None if it is ours to choose."""
        if architecture.source:
            return outputs.of_own_model(architecture, self._read, self._fit_inputs(need).parts[0])
        if isinstance(width := architecture.args.get("outputs"), int):
            return Output((width,))
        if loss and loss.source:
            source = self.source(need.origin)
            return outputs.for_own_loss(source.name, source.labels, loss, self._read, as_released=self._as_released)
        return None

    def _supply(self, need: _Need, output: Output | None, asked: str | None, own_loss: bool, ignored: int) -> Supply:
        source, fitted = self.source(need.origin), self._fit_inputs(need)
        labels, loss, scaled = source.labels, asked or tasks.suitable_loss(source.labels, output), need.scale
        if own_loss:
            target = tasks.for_own_loss(
                labels, output or Output(None), ignored=ignored, as_floats=not self._as_released
            )
        else:
            target = tasks.for_built_in_loss(source.name, labels, loss, output, ignored=ignored, asked=bool(asked))
            if not self._as_released:
                _refuse_one_class(source, target)
        if own_loss or loss != tasks.MSE or (scaled is None and need.model is None):
            scaled = False
        elif scaled is None and isinstance(source.read, Sheet):
            scaled = True
        target = source.fit_target(target, fitted.division.train_rows, scaled=scaled)
        return _assemble(source, fitted, Preparation(inputs=fitted.inputs, scaling=fitted.scaling, target=target), loss)


def _refuse_one_class(source: Source, target: Target) -> None:
    train = source.labels.parts[0]
    if target.kind == "classes" and (source.labels.single or target.one_hot):
        found = np.unique(train.argmax(1) if target.one_hot else train[train != target.ignored])
        if len(found) == 1 and source.labels.values is not None:
            name = target.labels[int(found[0] if target.one_hot else target.truth(found)[0])]
            raise InputError(
                f"{source.name} has only one class, {name!r}, so there is nothing to tell apart; "
                "add samples of another, or check the target"
            )


def _assemble(source: Source, fitted: _Fitted, preparation: Preparation, loss: str) -> Supply:
    target, (train_rows, held_out_rows, part) = preparation.target, fitted.division
    parts = [Samples(x, target.encode(y)) for x, y in zip(fitted.parts, source.labels.parts, strict=True)]
    tally = Tally(target.kind)
    for rows in in_blocks(held_out_rows, target.shape):
        target.add_baseline(tally, target.truth(source.labels.parts[part][rows]))
    return Supply(
        preparation=preparation,
        loss=loss,
        data=Split(parts[0], train_rows, parts[part], held_out_rows),
        baseline=tally.metrics(),
        notes=opening_lines(source, preparation, fitted.division, loss),
        warnings=source.read.warnings if isinstance(source.read, Sheet) else (),
    )
