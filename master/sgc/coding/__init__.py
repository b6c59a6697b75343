"""Write a gradient code or a scheme of your own, and test its claims.

These names are the public interface. Every submodule is private. The package does no I/O, and never imports torch.
"""

from sgc.coding.checks import Check, check_code, check_scheme
from sgc.coding.codes import Code
from sgc.coding.layout import Layer
from sgc.coding.scheme import Need, Progress, Scheme, Share
from sgc.coding.stragglers import Arbitrary, Bursty, PerRound, StragglerModel

__all__ = [
    "Arbitrary",
    "Bursty",
    "Check",
    "Code",
    "Layer",
    "Need",
    "PerRound",
    "Progress",
    "Scheme",
    "Share",
    "StragglerModel",
    "check_code",
    "check_scheme",
]
