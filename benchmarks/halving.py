"""This benchmark runs `examples/search.toml` with its halving, and then the same search in full."""

import tomllib

from benchmarks.common import train
from tests.support.project import ROOT

search = tomllib.loads((ROOT / "examples/search.toml").read_text()) | {"fleet": "local"}
for seed in range(3):
    halved = train(seed=seed, **search)
    full = train(seed=seed, **search | {"halving": None})
    ours, best = (100 * max(model.accuracy or 0 for model in run.models) for run in (halved, full))
    verdict = "met" if best - ours <= 0.5 + 1e-9 and 3 * halved.jobs <= full.jobs else "MISSED"
    print(
        f"Seed {seed}: best accuracy {ours:.1f}% / {best:.1f}%, on {halved.jobs / full.jobs:.1%} of the steps, "
        f"in {halved.wall_seconds:.0f} / {full.wall_seconds:.0f} s  (within 0.5, on a third: {verdict})"
    )
