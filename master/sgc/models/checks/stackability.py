"""These checks decide whether models may train in a stack. Each compares the stack with the models alone."""

import io
import logging
import sys
import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, redirect_stderr, redirect_stdout
from typing import Any

import torch
from torch import Tensor

from sgc.models.checks.profiling import share_of_time
from sgc_worker.stacking.stack import Stack
from sgc_worker.stacking.stacked_model import StackedModel
from sgc_worker.train.seeds import generator_states, seed_generators
from sgc_worker.train.trainer import Trainer
from sgc_worker.usercode.building import hooks_of, named_tensors
from sgc_worker.wire.tensors import relative_distance

_SAME = 1e-4


def obstacle(trainer: Trainer) -> str | None:
    """Take a backward pass. Return what the model does in it that a stack cannot do for each of its models."""
    if trainer.spec.collate:
        return "its batches are collated, and may differ in shape"
    if any(map(hooks_of, trainer.parameters)):
        return "its parameters have hooks"
    if any(parameter.dtype != torch.float32 for parameter in trainer.parameters):
        return "its parameters are not all float32"

    before = trainer.checkpoint()
    with noticing_output() as printed:
        trainer.backward()
    generators = generator_states()
    seed_generators(trainer.pass_seed())
    if generators[1:] != generator_states()[1:]:
        return "it draws random numbers from Python or NumPy"
    if printed:
        return "it prints or logs as it trains"

    after = trainer.checkpoint()
    buffers = {f"model/{name}" for name, _ in trainer.model.named_buffers()}
    others = [name for name in before.tensors if name not in buffers and not name.startswith("optimizer/")]
    if after.carried or not all(torch.equal(before.tensors[name], after.tensors[name]) for name in others):
        return "its forward pass changes something other than a buffer"
    return None


def agreeing(trainers: Sequence[Trainer], model: StackedModel) -> list[bool]:
    """Tell for each new trainer whether the stack gives it the loss, the gradient and the buffers that it has alone."""
    stack = Stack(trainers, model)
    losses = stack.backward()
    verdicts = []
    for slot, trainer in enumerate(trainers):
        total, weight = trainer.backward()
        stacked_loss = torch.tensor([losses.totals[slot], losses.weights[slot]])
        gradients: list[tuple[Tensor, Tensor]] = [
            (parameter.grad, gradient[slot])
            for parameter, gradient in zip(trainer.parameters, stack.gradients, strict=True)
            if parameter.grad is not None
        ]
        tensors = [(tensor, stack.tensors[name][slot]) for name, tensor in named_tensors(trainer.model).items()]
        comparisons = ([(torch.tensor([total, weight]), stacked_loss)], gradients, tensors)
        uses_the_same = [parameter.grad is not None for parameter in trainer.parameters] == stack.used
        is_close = all(relative_distance(pairs) <= _SAME for pairs in comparisons)
        verdicts.append(is_close and (uses_the_same or not weight))  # A batch with no label gives no gradient.
    return verdicts


def is_faster(trainers: Sequence[Trainer], model: StackedModel) -> bool:
    """Time a step of the stack against a step of one model."""
    stack = Stack(trainers, model)

    def stacked_step() -> None:
        stack.backward()
        for slot in stack.trainers:
            stack.update(slot, has_gradient=True)

    return share_of_time(stacked_step, trainers[0].copy().step) < len(trainers)


@contextmanager
def noticing_output() -> Iterator[list[str]]:
    """Keep what this thread prints or logs from the terminal, and collect it in the list. Warnings do not count."""
    printed: list[str] = []
    root = logging.getLogger()
    level = root.level
    handler = logging.StreamHandler(_Diverted(io.StringIO(), printed))
    root.addHandler(handler)
    root.setLevel(logging.INFO)  # Workers use this level.
    try:
        with (
            warnings.catch_warnings(action="ignore"),
            redirect_stdout(_Diverted(sys.stdout, printed)),
            redirect_stderr(_Diverted(sys.stderr, printed)),
        ):
            yield printed
    finally:
        root.removeHandler(handler)
        root.setLevel(level)


class _Diverted:
    """Other threads, such as the one that draws the progress, still reach the stream."""

    def __init__(self, stream: Any, printed: list[str]) -> None:
        self._stream = stream
        self._printed = printed
        self._thread = threading.current_thread()

    def write(self, text: str) -> int:
        if threading.current_thread() is not self._thread:
            return int(self._stream.write(text))
        self._printed.append(text)
        return len(text)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)
