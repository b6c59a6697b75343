"""Models that print, log, warn and fail."""

import logging
import os
import sys
import warnings

import torch
from torch import nn


def out_of_range(inputs):
    return inputs[:, 99]


class Talks(nn.Linear):
    """It counts its own training passes. On the master it is silent, and so passes the dry run."""

    def __init__(self, how="once", at=5):
        super().__init__(6, 3)
        self.how = how
        self.at = at
        self.register_buffer("num_batches_tracked", torch.tensor(0))
        if how == "every step":
            print("built")

    def forward(self, inputs):
        step = int(self.num_batches_tracked)
        self.num_batches_tracked += self.training
        if "SGC_STORE" in os.environ:
            self.talk(step, inputs)
        return super().forward(inputs)

    def talk(self, step, inputs):
        if self.how == "every step":
            print("training" if self.training else "validating", step)
            warnings.warn("the same warning", stacklevel=1)
        elif self.how.startswith("floods") and self.training:
            print("x" * 2_000_000 if step % 2 else "\n".join(["y" * 999] * 2000))
        if not (self.training and step == self.at):
            return
        if self.how == "once":
            print("hello", end=" ")
            print("<b>\x1b]0;title\x07")
            print("10%\r100%", file=sys.stderr)
            logging.getLogger(__name__).info("logged %s", step)
            warnings.warn("careful", stacklevel=1)
            breakpoint()
        elif self.how.endswith("fails"):
            print("last words")
            try:
                out_of_range(inputs)
            except IndexError as error:
                raise ValueError("no such feature") from error
