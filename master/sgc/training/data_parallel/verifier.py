"""This module implements `--verify` for data-parallel schemes, by computing each gradient again in one process."""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from sgc.models.checks import dry_run
from sgc.training.data_parallel.aggregation import BatchGradient
from sgc.training.data_parallel.master_model import MasterModel
from sgc_worker.train.batch_loader import call, micro_batches
from sgc_worker.train.sampler import Rows
from sgc_worker.train.seeds import derive_seed, seed_generators
from sgc_worker.usercode import building
from sgc_worker.usercode.extra_state import overwrite
from sgc_worker.wire.protocol import Passes
from sgc_worker.wire.tensors import checksum, relative_distance

_LARGEST_PLAIN_PASS = 1024


class Verifier:
    """A verifier keeps its own copy of the model for the whole run, as a plain loop would.

    Only the optimizer's updates are copied into it. So any state that a forward pass leaves behind accumulates there.
    It shares only the model's source, the batch loader and the seeds with the workers' code path.
    """

    def __init__(self, master: MasterModel) -> None:
        self._master = master
        built = dry_run.build(replace(master.definition, collate=master.analysis.collate))
        self._model = built.model
        self._loss = built.loss
        self._loader = built.loader
        self._copy_from_master(list(master.tensors))

    def error(self, batch_gradient: BatchGradient, step: int, rows: Rows, chunks: Sequence[tuple[int, int]]) -> float:
        """Return the relative L2 distance from one process's gradient, or from the tensors that its pass leaves."""
        passes = self._passes(len(rows), chunks)
        reference, weight = self._reference(step, rows, passes, batch_gradient.weight or 1.0)
        if not weight or not batch_gradient.weight:
            return float(weight != batch_gradient.weight)
        expected = [each.reshape(-1) * batch_gradient.weight / weight for each in reference]
        found = [
            torch.zeros(()) if tensor is None else tensor.double() / batch_gradient.weight
            for tensor in batch_gradient.tensors
        ]
        master = self._master
        tensors = building.named_tensors(self._model)
        merged = set(master.analysis.mutable.merged)
        kept = [(tensors[name], tensor) for name, tensor in master.tensors.items() if name not in merged]
        if len(passes) == 1:
            kept += [(tensors[name], each) for name, each in master.statistics_after(batch_gradient, len(rows)).items()]
        moved = [relative_distance([(ours, theirs)]) for ours, theirs in kept if checksum(ours) != checksum(theirs)]
        return max([relative_distance(list(zip(expected, found, strict=False))), *moved])

    def _reference(
        self, step: int, rows: Rows, passes: Sequence[tuple[int, int]], divisor: float
    ) -> tuple[list[Tensor], float]:
        master = self._master
        step_seed = self._master.step_seed(step)
        self._copy_from_master(list(master.trainable))
        parameters = [parameter for parameter in self._model.parameters() if parameter.requires_grad]
        totals = [torch.zeros(parameter.shape, dtype=torch.float64) for parameter in parameters]
        weight = 0.0
        for piece in passes:
            self._copy_from_master(master.analysis.mutable.merged)
            inputs, targets = self._loader.take(rows, [piece], step_seed)
            seed_generators(derive_seed(step_seed, piece[0]))
            loss, piece_weight = self._loss(call(self._model, inputs), targets)
            weight += float(piece_weight)
            if loss.requires_grad:
                (loss / divisor).backward()
            for total, parameter in zip(totals, parameters, strict=True):
                if parameter.grad is not None:
                    total += parameter.grad.to_dense()
            self._model.zero_grad()
        return totals, weight

    def _passes(self, samples: int, chunks: Sequence[tuple[int, int]]) -> list[tuple[int, int]]:
        """Return the forward passes to run. There is one, if that is what exact means for the model.

        A very large batch is still split, because one float32 pass over it is less exact than the workers are.
        """
        definition = self._master.definition
        analysis = self._master.analysis
        whole = analysis.passes is Passes.WHOLE_CHUNK
        if not analysis.by_chunks:
            chunks = [(0, samples)]
            whole |= bool(definition.architecture.source or definition.loss.source) and samples <= _LARGEST_PLAIN_PASS
        size = samples if whole else definition.settings.micro_batch
        return [piece for chunk in chunks for piece in micro_batches(*chunk, size, pairs=analysis.pairs)]

    def _copy_from_master(self, names: Sequence[str]) -> None:
        tensors = building.named_tensors(self._model)
        for name in names:
            overwrite(tensors[name], self._master.tensors[name].detach())
