"""Train PyTorch models on AWS Lambda with exact gradients, even when workers are slow or dead.

These names are the public interface. Every submodule is private, and may change.
"""

from sgc.api import connect, load, read, resume, simulate, train, tune
from sgc.errors import InputError, Interrupted, RunError, SgcError
from sgc.results import Candidate, Score, Simulation, TrainedModel, Training, Trial, Tuning

__all__ = [
    "Candidate",
    "InputError",
    "Interrupted",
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
    "read",
    "resume",
    "simulate",
    "train",
    "tune",
]
