"""Train PyTorch models on AWS Lambda with exact gradients, even when workers are slow or dead.

These names are the public interface. Every submodule is private, and may change.
"""

from sgc.api import connect, load, optimize, read, resume, simulate, train, tune
from sgc.api import map_items as map  # noqa: A004
from sgc.errors import InputError, Interrupted, RunError, SgcError
from sgc.results import Candidate, Failure, Results, Score, Simulation, TrainedModel, Training, Trial, Tuning
from sgc_worker.functions.public import log, output_dir, resumable

__all__ = [
    "Candidate",
    "Failure",
    "InputError",
    "Interrupted",
    "Results",
    "RunError",
    "Score",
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
