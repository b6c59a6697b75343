"""A `Target` says what a model predicts, and how a table's target columns are read."""

from sgc.data.preprocessing.columns.encoders import Number
from sgc.data.preprocessing.target_coding import TargetCoding


class Target(TargetCoding):
    numbers: list[Number] = []
    """This says how to read each of `columns`, if they hold numbers."""
