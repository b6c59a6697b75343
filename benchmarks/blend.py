"""This benchmark compares the blend of a search with its best trial and with default CatBoost, on unseen rows.

The search is `examples/tabular.toml` at 16 trials. The test rows are those whose index is 0 modulo 4.
Arguments pick tables by name.
"""

import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import sgc
from benchmarks.table_peer import MOST_BEHIND, SCORES, TASKS, boost, predictions_of, train_seconds
from tests.support.project import ROOT, TABLES
from tests.support.tables import write_fold


def compare(name, folder):
    target, metric = TASKS[name]
    data, test = write_fold(TABLES / f"{name}.csv", 0, folder)
    run = Path(folder, name)
    search = ("--config", ROOT / "examples/tabular.toml", "--trials", 16)
    seconds = train_seconds(run, *search, "--data", data, "--target", target)
    boosted, boosting_seconds = boost(data, test, target, metric)
    ours = [predictions_of(sgc.load(run, model), test, metric) for model in ("blend", "best")]
    blend, best, peer = (SCORES[metric](pd.read_csv(test)[target], each) for each in (*ours, boosted))
    verdict = "met" if blend >= peer - MOST_BEHIND else "MISSED"
    print(
        f"{name:9} {metric:8} blend {blend:.3f}, best trial {best:.3f}, CatBoost {peer:.3f}; "
        f"CPU {seconds:.0f} / {boosting_seconds:.1f} s  (at most {MOST_BEHIND} behind: {verdict})"
    )
    return blend, best, peer


if not TABLES.is_dir():
    print("The public tables are not beside the project, so this is skipped.")
    sys.exit()
with tempfile.TemporaryDirectory() as scratch:
    means = np.mean([compare(name, scratch) for name in sys.argv[1:] or TASKS], axis=0)
print("Means: blend {:.4f}, best trial {:.4f}, CatBoost {:.4f}".format(*means))
