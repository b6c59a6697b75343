"""This loop takes the models of a stack through one segment each.

At step `s`, the stack has a slot for each of its models that has taken `s` steps or more, in a fixed order.
That holds whether or not the model takes this step in this call.
So a model's rounding does not depend on where segments end, or on which checkpoints a resumed run has found.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

from sgc_worker.stacking.stack import Losses, Stack, can_evaluate_together, evaluate_together
from sgc_worker.stacking.stacked_model import StackedModel
from sgc_worker.train.checkpoint import Checkpoint
from sgc_worker.train.progress import Evaluation
from sgc_worker.train.segment_loop import MOST_EVALUATIONS, LossSamples, builder_of, with_stop_reason
from sgc_worker.train.trainable import Assignment, Call, SegmentOutput, Trainable
from sgc_worker.usercode import output
from sgc_worker.usercode.output import Capture, Line
from sgc_worker.usercode.user_errors import USER_ERRORS, Failure
from sgc_worker.wire.protocol import FEWEST_STACKED

_ROOM_FOR_WARNINGS = 2**14


class Member:
    """A member is one model of the call, with its own output and its own failure."""

    def __init__(self, assignment: Assignment, call: Call) -> None:
        self._build = builder_of(assignment, call)
        self._stop = assignment.stop
        self._capture = Capture(call.output_room)
        with output.into(self._capture):
            if assignment.checkpoint is None:
                output.at(0, "build")
            self.trainer = self._build()
        self.progress = self.trainer.progress
        self._start = self.progress.steps
        self.losses = LossSamples(self._start, self._stop)
        self._before_failure: Checkpoint | None = None

    @property
    def has_steps_left(self) -> bool:
        return self.progress.steps < self._stop and not self.progress.stopped

    @property
    def needs_evaluation(self) -> bool:
        return self.progress.needs_evaluation(self.trainer.spec.eval_schedule)

    @contextmanager
    def running_alone(self) -> Iterator[None]:
        """What the block prints is this model's output, and an error in it stops only this model."""
        with output.into(self._capture):
            output.at(self.progress.steps, "training")
            try:
                yield
            except USER_ERRORS as error:
                output.record_failure(error)
                self.progress.fail(Failure.of(error))

    def evaluate_alone(self) -> None:
        if self.needs_evaluation:
            with self.running_alone():
                self.trainer.accept_globals()
                self.trainer.evaluate_if_due()

    def step_alone(self, *, on_a_copy: bool) -> None:
        """A step on a copy only finds out whether the step fails."""
        with self.running_alone():
            self.trainer.accept_globals()
            self._before_failure = self.trainer.checkpoint()
            if on_a_copy:
                with output.muted():
                    self.trainer.copy().backward()
            else:
                self.trainer.step()
        if not self.progress.stopped:
            self._before_failure = None

    def finish(self, shared_lines: Sequence[Line]) -> SegmentOutput:
        """`shared_lines` are the warnings of the stacked passes."""
        checkpoint = self._before_failure
        with self.running_alone():
            self.trainer.accept_globals()
            checkpoint = checkpoint or self.trainer.checkpoint()
        if checkpoint is None:  # Its state cannot be saved, so it goes back to the start of the segment.
            with output.muted():
                checkpoint = self._build().checkpoint()

        steps = checkpoint.progress.steps
        lines = self._capture.take() + [line for line in shared_lines if self._start <= line.step <= steps]
        lines.sort(key=lambda line: line.step)
        result = SegmentOutput(
            with_stop_reason(checkpoint, self.progress), self.losses.points, self.trainer.evaluations, lines
        )
        return result.up_to_checkpoint()


class StackTrainable(Trainable):
    def __init__(self, call: Call) -> None:
        """Building so many models counts as the call's overhead, so that the master makes the segments longer."""
        super().__init__(call)
        self._members = [Member(assignment, call) for assignment in call.assignments]
        first = self._members[0].trainer
        self._model = StackedModel(first.spec, call.read)
        self._evaluates_together = can_evaluate_together(first)

    def save(self, printed: list[Line]) -> list[SegmentOutput]:
        return [member.finish(printed) for member in self._members]

    def run(self, should_stop: Callable[[], bool]) -> None:
        """End early if too few slots are left."""
        for member in self._members:
            member.evaluate_alone()
        stack = None
        layout: list[Member | None] = []
        while True:
            wanted = self._layout()
            if len(wanted) < FEWEST_STACKED:
                break
            if stack is None or wanted != layout:
                if stack:
                    stack.write_back()
                layout = wanted
                stack = Stack([member.trainer if member else None for member in layout], self._model)

            members = {slot: member for slot, member in enumerate(layout) if member}
            if not self._step(stack, members):
                stack.write_back()
                stack = None
                if not self._step_one_by_one(list(members.values())):
                    continue
            evaluations = sum(len(member.trainer.evaluations) for member in self._members)
            if should_stop() or evaluations >= MOST_EVALUATIONS:
                break
        if stack:
            stack.write_back()

    def _layout(self) -> list[Member | None]:
        """Return the slots of the next step. Each holds its model if that takes the step."""
        step = min((member.progress.steps for member in self._members if member.has_steps_left), default=math.inf)
        layout: list[Member | None] = []
        for position, steps in self.call.slots:
            member = None if position is None else self._members[position]
            if member and member.progress.steps == step and member.has_steps_left:
                layout.append(member)
            elif (member.progress.steps if member else steps) >= step:
                layout.append(None)
        return layout

    def _step(self, stack: Stack, members: dict[int, Member]) -> bool:
        """Take one step together. Return False if the pass has failed, and nothing has changed."""
        step = next(iter(members.values())).progress.steps
        output.at(step, "training")
        try:
            losses = stack.backward()
        except USER_ERRORS:
            return False
        for slot, member in members.items():
            _update(stack, slot, member, losses)
        output.at(step + 1, "validation")
        self._evaluate(stack, members)
        output.pause()
        return True

    def _step_one_by_one(self, members: Sequence[Member]) -> bool:
        """Stop the models that made the pass fail. If there are none, step each model alone, and return True."""
        for member in members:
            member.step_alone(on_a_copy=True)
        if any(member.progress.stopped for member in members):
            return False
        for member in members:
            member.step_alone(on_a_copy=False)
            member.losses.note(member.progress)
            member.evaluate_alone()
        return True

    def _evaluate(self, stack: Stack, members: dict[int, Member]) -> None:
        due = [slot for slot, member in members.items() if member.needs_evaluation]
        if not due:
            return
        scores = self._scores_together(stack, due) if self._evaluates_together else {}
        for slot in due:
            stack.write_back_weights(slot)
            if scores:
                members[slot].trainer.record_evaluation(scores[slot])
            else:
                members[slot].evaluate_alone()

    def _scores_together(self, stack: Stack, slots: Sequence[int]) -> dict[int, Evaluation]:
        """Return nothing if the models fail or print. Evaluating each alone then shows which of them does."""
        capture = Capture(_ROOM_FOR_WARNINGS)
        try:
            with output.into(capture):
                output.at(0, "validation")
                scores = evaluate_together(stack, slots, self.call.read)
        except USER_ERRORS:
            return {}
        lines = capture.take()
        if any(line.kind != "warning" for line in lines):
            return {}
        for line in lines:
            output.add(line.kind, line.text)
        return scores


def _update(stack: Stack, slot: int, member: Member, losses: Losses) -> None:
    """Finish one model's step. If that diverges or fails, the model stays as it was."""
    progress = member.progress
    total = losses.totals[slot]
    weight = losses.weights[slot]
    has_gradient = weight > 0
    config = member.trainer.spec.optimizer_config
    if progress.diverges(total, weight, finite=math.isfinite(losses.gradient_sums[slot]) or not has_gradient):
        progress.stopped = "diverged"
    elif config.custom_optimizer or config.custom_schedule:
        with member.running_alone():
            stack.update(slot, has_gradient=has_gradient)
    else:
        stack.update(slot, has_gradient=has_gradient)

    if progress.stopped:
        stack.undo_pass(slot)
    else:
        progress.count(total, weight)
        member.losses.note(progress)
