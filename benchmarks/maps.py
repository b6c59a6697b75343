"""This benchmark times local maps against `ProcessPoolExecutor` and Lithops.

Each figure is a whole process, from its start to its exit. The memory is that of all its processes together.
"""

import os
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from contextlib import suppress
from pathlib import Path

SLOW_ITEMS = 120
_LOOK_SECONDS = 0.1


def one_second(item):
    until = time.process_time() + 1
    while time.process_time() < until:
        pass
    return item


def trivial(item):
    return item


def with_sgc(function, items):
    import sgc

    return sgc.map(function, items, fleet="local", quiet=True)


def with_a_pool(function, items):
    with ProcessPoolExecutor(len(os.sched_getaffinity(0))) as pool:
        return list(pool.map(function, items))


def with_lithops(function, items):
    import lithops

    executor = lithops.LocalhostExecutor(log_level=None)
    return executor.get_result(executor.map(function, list(items)), show_progressbar=False)


def _family_mb(pid):
    """A page that several processes share counts once."""
    total = 0
    with suppress(OSError, IndexError):
        total += int(Path(f"/proc/{pid}/smaps_rollup").read_text().partition("Pss:")[2].split()[0]) / 1024
        for children in Path(f"/proc/{pid}/task").glob("*/children"):
            total += sum(map(_family_mb, children.read_text().split()))
    return total


def measure(runner, function, items, *, watches_memory=False):
    """Return the seconds, and the peak in MB."""
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:  # Lithops tidies up after its exit.
        started = time.perf_counter()
        arguments = [sys.executable, __file__, runner.__name__, function.__name__, str(items)]
        process = subprocess.Popen(arguments, cwd=folder, env=os.environ | {"TMPDIR": folder, "HOME": folder})
        peak_mb = 0
        while watches_memory and process.poll() is None:
            peak_mb = max(peak_mb, _family_mb(process.pid))
            time.sleep(_LOOK_SECONDS)
        assert process.wait() == 0
        return time.perf_counter() - started, peak_mb


def main():
    from benchmarks.common import show

    for items in (SLOW_ITEMS // 6, SLOW_ITEMS):
        ours, pool, lithops = (measure(each, one_second, items)[0] for each in (with_sgc, with_a_pool, with_lithops))
        show(f"{items} items of 1 s, sgc / ProcessPoolExecutor", ours, pool, 1.1, "s")
        show(f"{items} items of 1 s, sgc / Lithops on localhost", ours, lithops, 1, "s")

    pool, _ = measure(with_a_pool, trivial, 100_000)
    (seconds, peak_mb), (more_seconds, more_mb) = (
        measure(with_sgc, trivial, items, watches_memory=True) for items in (100_000, 1_000_000)
    )
    print(f"100,000 trivial items under ProcessPoolExecutor: {pool:.1f} s")
    show("100,000 trivial items / the target", seconds, 30, 1, "s")
    show("100,000 trivial items / the target", peak_mb, 1000, 1, "MB")
    show("1,000,000 trivial items / 100,000", more_seconds, seconds, 10, "s")
    show("1,000,000 trivial items / 100,000", more_mb, peak_mb, 10, "MB")


if __name__ == "__main__" and sys.argv[1:]:
    numbers = range(int(sys.argv[3]))
    assert list(globals()[sys.argv[1]](globals()[sys.argv[2]], numbers)) == list(numbers)
elif __name__ == "__main__":
    main()
