"""This module wraps a module that the caller owns, and whose gradients the workers compute."""

import warnings
from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from torch import nn

from sgc.config.handles import handle_for
from sgc.config.run_config import ModelPlace
from sgc.config.settings import ModelSettings
from sgc.data.dataset import Array, fields_of
from sgc.data.in_memory import from_object
from sgc.data.multi_input import pack_inputs
from sgc.data.splits import Split
from sgc.errors import InputError
from sgc.messages import Setting
from sgc.models.checks import data_parallelism
from sgc.models.checks.dry_run import NeedsSoloError
from sgc.models.definition import ModelDefinition, ModelUnit
from sgc.models.resolver import fit_loss
from sgc.scheduling.unit import UnitPlan
from sgc.training.data_parallel.master_model import MasterModel
from sgc.usercode import dependencies, pickling
from sgc.usercode.bundle import CodeBundle
from sgc.usercode.running import preserve_global_state
from sgc_worker.train.losses import LOSSES
from sgc_worker.train.sampler import is_pixels
from sgc_worker.usercode.building import PrebuiltModule


def as_given(data: object) -> Split:
    """Return the data with no validation split and no scaling. The model gets what `x[rows]` would give it."""
    dataset = from_object("the data", data)
    if dataset.classes:
        raise InputError("the targets are text", remedy="number the classes from 0")
    inputs = dataset.train.inputs
    rows = np.arange(len(dataset.train))
    if inputs.dtype == bool or any(map(is_pixels, fields_of(inputs))):
        named = zip(inputs.dtype.names or "0", fields_of(inputs), strict=True)
        inputs = pack_inputs("the data", {name: _unscaled(each) for name, each in named})
    samples = replace(dataset.train, inputs=inputs)
    for warning in dataset.warnings:
        warnings.warn(warning, stacklevel=2)
    return Split(samples, rows, samples, rows[:0])


def _unscaled(array: Array) -> Array:
    if is_pixels(array):
        return array.astype(np.int16)
    return array


class UserModule:
    """This class tracks the caller's module.

    Between two steps, the caller may freeze a layer, switch a mode, or change a global.
    """

    def __init__(
        self,
        module: nn.Module,
        settings: ModelSettings,
        objects: Mapping[str, object],
        data: Split,
        run_seed: int,
        index: int,
    ) -> None:
        self._module = module
        self._objects = dict(objects)
        self._data = data
        self._run_seed = run_seed
        self._index = index
        self._settings = settings.model_copy(update={"model": handle_for(module, self._objects)})
        self._said: set[str] = set()
        self.step = 0
        self.unit = ModelUnit(index=index, definition=self._define(), plan=UnitPlan(steps=0, batch_size=1))
        self._analyse()

    def refresh(self) -> bool:
        """Tell whether workers need the module again, because more than its weights and statistics have changed."""
        changed = self._outline() != self._analysed_outline
        if changed:
            self.unit.definition = self._define()
            self._analyse()
        return changed

    def _analyse(self) -> None:
        try:
            with preserve_global_state(), dependencies.watching_files(None, strictly=False) as watched:
                analysis = data_parallelism.analyse(self.unit.definition)
        except NeedsSoloError as refusal:
            solo = "sgc.train with " + Setting("scheme", "solo")  # A connection has no `solo`.
            raise InputError(refusal.problem, remedy=refusal.fix + ", or use " + solo) from refusal
        frozen = {name for name, parameter in self._module.named_parameters() if not parameter.requires_grad}
        self.unit.analysis = analysis
        self.master = MasterModel(self.unit, self._module, frozen)
        self._analysed_outline = self._outline()

        notes = [*watched.warnings, *(caveat.message.spell(keywords=True) + "." for caveat in analysis.caveats)]
        if analysis.mixes_samples and not analysis.caveats:
            notes.append("BatchNorm uses each chunk's own statistics, as in DistributedDataParallel.")
        if self.code.has_outside_weights:
            notes.append("The model refers to weights that are none of its parameters, and those get no gradient.")
        for note in set(notes) - self._said:
            self._said.add(note)
            warnings.warn(note, stacklevel=2)

    def _define(self) -> ModelDefinition:
        self.code = CodeBundle(self._objects, keeps_modes=True)
        settings = self._settings
        found = {
            "model": self.code.find("model", str(settings.model)),
            "loss": self.code.find("loss", str(settings.loss), LOSSES, settings.model),
        }
        refs = self.code.together(found)
        collate = self.code.collate_spec(self._data.train)
        if collate and collate.function:
            refs["collate"] = collate.function
        definition = ModelDefinition(
            index=self._index,
            place=ModelPlace(self._index, self._index),
            run_seed=self._run_seed,
            settings=settings,
            architecture=refs["model"],
            loss=refs["loss"]._replace(args=settings.loss_args),
            sources={ref.source: self.code.sources[ref.source] for ref in refs.values() if ref.source},
            collate=collate,
            data=self._data,
        )
        with preserve_global_state():
            return replace(definition, loss=fit_loss(definition).loss)

    def _outline(self) -> int:
        sent = PrebuiltModule.of(self._module, keeps_modes=True), self._objects.get(str(self._settings.loss))
        moving = [self.master.tensors[name] for name in self.master.moving]
        return pickling.outline(self.master.definition.named("model"), sent, moving)
