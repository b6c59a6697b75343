"""A model that does to its worker whatever a file in a folder says, once for each file."""

import os
import re
import signal
import sys
import time
from pathlib import Path

from torch import nn


def _stubborn():
    while True:
        try:  # noqa: SIM105
            time.sleep(60)
        except BaseException:
            pass


def _swallows():
    try:  # noqa: SIM105
        time.sleep(60)
    except BaseException:
        pass


MISHAPS = {
    "killed": lambda: os.kill(os.getpid(), signal.SIGKILL),
    "frozen": lambda: os.kill(os.getpid(), signal.SIGSTOP),
    "exits": sys.exit,
    "sleeps": lambda: time.sleep(3600),
    "stubborn": _stubborn,
    "swallows": _swallows,
    "in_c": lambda: re.match(r"(a+)+b", "a" * 100),
}


class Unlucky(nn.Linear):
    def __init__(self, folder):
        super().__init__(6, 3)
        self.folder = folder

    def forward(self, inputs):
        for path in Path(self.folder).glob("*.due") if "SGC_STORE" in os.environ else ():
            try:
                path.rename(path.with_suffix(f".{os.getpid()}"))
            except FileNotFoundError:
                continue
            MISHAPS[path.stem.partition("-")[0]]()
            break
        return super().forward(inputs)


def unlucky(*mishaps):
    """Settings. A mishap that has struck has its file renamed to end in the worker's process id."""
    folder = Path("mishaps").absolute()
    folder.mkdir(exist_ok=True)
    for number, name in enumerate(mishaps):
        (folder / f"{name}-{number}.due").touch()
    return {"model": f"{__file__}:Unlucky", "args": {"folder": str(folder)}}


def affected_pids():
    return [int(path.suffix[1:]) for path in Path("mishaps").iterdir() if path.suffix != ".due"]
