"""Writes clock.npz: walks around a clock face in equal steps, such as 2, 5, 8, 11, 2."""

from pathlib import Path

import numpy as np

PADDING = 0
IGNORED = -100

generator = np.random.default_rng(0)
starts, strides, lengths = (generator.integers(*limits, (1000, 1)) for limits in ((0, 12), (1, 5), (4, 9)))
walks = (starts + strides * np.arange(9)) % 12 + 1
inside = np.arange(8) < lengths
x = np.where(inside, walks[:, :-1], PADDING)
y = np.where(inside, walks[:, 1:], IGNORED)
y[:, 0] = IGNORED  # One token does not show the stride.
np.savez_compressed(Path(__file__).with_name("clock.npz"), x=x.astype(np.int8), y=y.astype(np.int8))
