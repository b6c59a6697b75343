"""A table holds plain text. The terminal and the HTML report each lay it out in their own way."""

import math
from collections.abc import Sequence
from typing import NamedTuple, Self

BARS = "▁▂▃▄▅▆▇█"
_CHARACTERS = 10
_DRAWN_POINTS = 40


class TextTable(NamedTuple):
    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]


class Sparkline(str):
    """This cell is a small curve. A terminal shows its text, and the report draws its `heights`, from 0 to 1."""

    heights: Sequence[float]

    @classmethod
    def of(cls, points: Sequence[float]) -> Self:
        line = cls("".join(BARS[round(height * (len(BARS) - 1))] for height in _heights(points, _CHARACTERS)))
        line.heights = _heights(points, _DRAWN_POINTS)
        return line


def _heights(points: Sequence[float], most: int) -> list[float]:
    width = min(most, len(points))
    picked = [points[round(place * (len(points) - 1) / (width - 1))] for place in range(width)]
    low = min(picked)
    span = (max(picked) - low) or 1
    return [(point - low) / span for point in picked]


def duration(seconds: float) -> str:
    if seconds < 100:
        return f"{seconds:.0f} s"
    minutes = round(seconds / 60)
    if minutes < 100:
        return f"{minutes} min"
    return f"{minutes // 60} h {minutes % 60} min"


def dollars(amount: float) -> str:
    if amount >= 1 or not amount:
        decimals = 2
    else:
        decimals = min(8, 2 - math.floor(math.log10(amount)))
    return f"${amount:,.{decimals}f}"
