"""`Curves` keeps the scores that an item has logged in one call."""

from collections import defaultdict

from sgc_worker.functions.report import Scores

MOST_NAMES = 100
_MOST_POINTS = 2000


class Curves:
    def __init__(self) -> None:
        self._points: dict[str, dict[int, float]] = {}
        self._next_step = 0

    def add(self, step: int | None, scores: dict[str, float]) -> None:
        step = self._next_step if step is None else step
        self._next_step = step + 1
        for name, score in scores.items():
            if name not in self._points and len(self._points) == MOST_NAMES:
                raise ValueError(f"sgc.log takes at most {MOST_NAMES} names for an item; write more to a file")
            points = self._points.setdefault(name, {})
            if len(points) == _MOST_POINTS:
                points = self._points[name] = _thinned(points)
            points[step] = score

    def by_step(self) -> Scores:
        steps = defaultdict[int, dict[str, float]](dict)
        for name, points in self._points.items():
            for step, score in points.items():
                steps[step][name] = score
        return sorted(steps.items())

    def state_dict(self) -> int:
        return self._next_step

    def load_state_dict(self, next_step: int) -> None:
        self._next_step = next_step
        self._points.clear()  # An earlier call has reported all that came before the loop.


def _thinned(points: dict[int, float]) -> dict[int, float]:
    """Keep at most about half of the points, spread over all the steps."""
    width = (max(points) - min(points)) // (_MOST_POINTS // 2) + 1
    return dict({step // width: (step, score) for step, score in sorted(points.items())}.values())
