"""Train PyTorch models on AWS Lambda with exact gradients, even when workers are slow or dead.

These names and `sgc.coding` are the public interface. Every other submodule is private, and may change.
"""

import importlib
from types import ModuleType

from sgc.api import connect, load, optimize, read, resume, simulate, train, tune
from sgc.api import map_items as map  # noqa: A004
from sgc.errors import InputError, Interrupted, RunError, SgcError
from sgc.results import (
    Blend,
    Candidate,
    Failure,
    Results,
    Score,
    Segment,
    Simulation,
    TrainedModel,
    Training,
    Trial,
    Tuning,
)
from sgc_worker.functions.public import log, output_dir, resumable

__all__ = [
    "Blend",
    "Candidate",
    "Failure",
    "InputError",
    "Interrupted",
    "Results",
    "RunError",
    "Score",
    "Segment",
    "SgcError",
    "Simulation",
    "TrainedModel",
    "Training",
    "Trial",
    "Tuning",
    "connect",
    "load",
    "log",
    "map",
    "optimize",
    "output_dir",
    "read",
    "resumable",
    "resume",
    "simulate",
    "train",
    "tune",
]


def __getattr__(name: str) -> ModuleType:
    """`sgc.coding` needs NumPy, so it is imported when it is first used."""
    if name != "coding":
        raise AttributeError(f"module 'sgc' has no attribute {name!r}")
    return importlib.import_module("sgc.coding")
