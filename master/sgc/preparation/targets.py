"""A `Target` says what a model predicts, and how a table's target columns are read."""

from sgc.preparation.tabular.encoders import Number
from sgc.preparation.target_coding import TargetCoding


class Target(TargetCoding):
    numbers: list[Number] = []
    """This says how to read each of `columns`, if they hold numbers."""
