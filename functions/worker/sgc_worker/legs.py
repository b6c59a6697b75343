"""A leg: many steps of one model, from one state to the next."""

import time
from collections.abc import Callable
from typing import NamedTuple

from sgc_worker.blame import USER_ERRORS, Failure
from sgc_worker.learner import Learner
from sgc_worker.progress import Progress
from sgc_worker.roster import CancelledError
from sgc_worker.states import State

_LOSSES_A_LEG = 20


class Run(NamedTuple):
    state: State
    losses: list[tuple[int, float]]
    """Some steps, and their batches' losses."""


def run_leg(build: Callable[[], Learner], stop: int, due: float, between_steps: Callable[[], None]) -> Run:
    """It ends early at the time `due`, but not before its first step. `between_steps` may raise `CancelledError`.

    A step that fails may have moved buffers half way. So the leg is then taken again, up to the step before.
    """
    learner = build()
    start, losses = learner.progress.steps, list[tuple[int, float]]()
    spacing = -(-(stop - start) // _LOSSES_A_LEG)

    def after_step() -> bool:
        progress = learner.progress
        if progress.last_loss is not None and not (progress.steps - 1 - start) % spacing:
            losses.append((progress.steps - 1, progress.last_loss))
        between_steps()
        return time.monotonic() >= due

    state = _advance(learner, stop, after_step)
    if state and state.progress.stopped != "diverged":
        return Run(state, losses)
    failed = learner.progress
    state = _advance(build(), failed.steps, lambda: False) or build().state()
    return Run(_marked(state, failed), [point for point in losses if point[0] < state.progress.steps])


def _advance(learner: Learner, stop: int, after_step: Callable[[], bool]) -> State | None:
    """None if the model's code failed. The learner's progress then says how."""
    progress = learner.progress
    try:
        learner.score_if_due()
        while progress.steps < stop and not progress.stopped:
            learner.step()
            learner.score_if_due()
            if not progress.stopped and after_step():
                break
        return learner.state()
    except CancelledError:
        raise
    except USER_ERRORS as error:
        progress.fail(Failure.of(error))
        return None


def _marked(state: State, failed: Progress) -> State:
    state.progress.stopped, state.progress.error = failed.stopped, failed.error
    return state
