"""The built layer's size, and its cold start in AWS's emulator."""

import statistics
import sys
import tempfile
import time
from pathlib import Path

from tests.support import emulator

if not emulator.READY:
    print(f"cold_start: skipped, since {emulator.REMEDY}")
    sys.exit()


def megabytes(folder):
    return sum(path.stat().st_size for path in folder.rglob("*") if path.is_file()) / 1e6


def first_call(scratch):
    function, started = emulator.Emulator(scratch), time.perf_counter()
    assert b'"protocol"' in function.invoke(b'{"action": "ping"}')
    seconds = time.perf_counter() - started
    function.close()
    return seconds


cold, unpacked = [], []
for _ in range(3):
    with tempfile.TemporaryDirectory() as folder:
        cold.append(first_call(Path(folder)))
        unpacked.append(first_call(Path(folder)))
        size = megabytes(Path(folder))
print(f"Layer: {megabytes(emulator.BUILD / 'PyTorchLayer'):.0f} MB, {size:.0f} MB unpacked")
print(f"Cold start: {statistics.median(cold):.1f} s; {statistics.median(unpacked):.1f} s of it is not unpacking")
