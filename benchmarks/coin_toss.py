"""This benchmark searches 64 trials on labels that are coin tosses, where no model can be better than chance.

Arguments name the metrics that rank the trials, and that early stopping watches.
"""

import math
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import sgc
from tests.support.project import ROOT

ROWS = 400
CHANCE = {"loss": math.log(2), "accuracy": 0.5, "auc": 0.5}

if __name__ == "__main__":
    generator = np.random.default_rng(0)
    table = pd.DataFrame(generator.normal(size=(ROWS, 8))).add_prefix("x")
    table["y"] = generator.permutation(ROWS) % 2
    for metric in sys.argv[1:] or ("loss", "auc"):
        with tempfile.TemporaryDirectory() as folder:
            settings = {"data": table, "target": "y", "trials": 64, "metric": metric, "out": Path(folder, "run")}
            run = sgc.train(ROOT / "examples/tabular.toml", **settings, fleet="local", quiet=True)
        for name, chance in CHANCE.items():
            score, error = run.blend.metrics[name], run.blend.errors[name]
            verdict = "met" if abs(score - chance) <= 2 * error else "MISSED"
            print(
                f"By {metric}: the best trial reports {name} {run.trials[0].metrics[name]:.3f}, and the blend "
                f"{score:.3f} ± {error:.3f}  (within two standard errors of {chance:.3f}: {verdict})"
            )
