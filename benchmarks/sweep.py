"""This benchmark times a local sweep against a pool of plain loops, whole process against whole process.

They take turns.
"""

import importlib.util
import statistics

from benchmarks.common import local_process, plain_process, show
from benchmarks.plain import has_only_loopback

JOB = ("mlp", 16, 1000, 128)
REPEATS = 3

times = [(local_process("solo", *JOB), plain_process("joblib", *JOB)) for _ in range(REPEATS)]
ours, joblib = map(statistics.median, zip(*times, strict=True))
show("16 MLPs of 1,000 steps, solo / joblib on plain loops", ours, joblib, 0.8, "s")
if importlib.util.find_spec("ray") and has_only_loopback():
    show("The same / Ray Tune on plain loops", ours, plain_process("ray", *JOB), 0.9, "s")
