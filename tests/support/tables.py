"""Tables to test on, and what a model would get from one."""

from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd

from sgc.config.settings import ModelSettings
from sgc.models.resolver import resolve_models

PUBLIC = {
    "penguins": ("species", "accuracy", 0.991),
    "titanic": ("survived", "accuracy", 0.825),
    "wine": ("target", "accuracy", 0.983),
    "mpg": ("mpg", "r2", 0.881),
    "diabetes": ("target", "r2", 0.471),
}
"""The target, and the better of scikit-learn's linear model and its MLP, as the mean of four folds."""
TOLERANCE = {"accuracy": 0.02, "r2": 0.05}


def write_fold(path, fold, folder):
    """Fold k tests on the rows whose index is k modulo 4. Returns the training file and the test file."""
    header, *rows = Path(path).read_text().splitlines(keepends=True)
    files = Path(folder, "train.csv"), Path(folder, "test.csv")
    for file, tested in zip(files, (False, True), strict=True):
        file.write_text(header + "".join(row for index, row in enumerate(rows) if (index % 4 == fold) == tested))
    return files


def saved(data, name="file.csv"):
    path = Path(name)
    path.write_bytes(data if isinstance(data, bytes) else data.encode())
    return path


def definition(data, target="label", **settings):
    """Unless told otherwise, with every row trained on and no number scaled."""
    settings = {"validation": 0, "scale": False} | settings
    ((found, prepared, _),) = resolve_models([ModelSettings(data=str(data), target=target, **settings)], 0)
    return SimpleNamespace(**vars(found), prepared=prepared)


def inputs(data, target="label", **settings):
    return definition(data, target, **settings).data.train.inputs


def said(found):
    return " ".join([*found.prepared.notes, *found.prepared.warnings])


def one_column(cells, name="value", delimiter=","):
    rows = "".join(f'"{cell}"{delimiter}{"ab"[index % 2]}\n' for index, cell in enumerate(cells))
    return saved(f"{name}{delimiter}label\n{rows}")


def mixed_frame(rows=120, seed=0):
    generator = np.random.default_rng(seed)
    frame = pd.DataFrame(
        {
            "id": np.arange(rows) + 1,
            "day": pd.Timestamp("2024-01-01") + pd.to_timedelta(generator.integers(0, 300, rows), "D"),
            "price": generator.lognormal(8, 1, rows).round(2),
            "share": np.where(generator.random(rows) < 0.1, np.nan, generator.random(rows).round(2)),
            "drink": generator.choice(["café", "tea", "juice"], rows),
            "member": generator.random(rows) < 0.5,
        }
    )
    return frame.assign(label=np.where((frame.drink == "tea") ^ frame.member, "high", "low"))


HOSTILE = "../[red]=1+1"


def shops(seed=0, sizes=None):
    """Each shop's target has a slope of its own."""
    sizes = sizes or {"north": 60, HOSTILE: 48, "south": 72, "tiny": 5}
    generator = np.random.default_rng(seed)
    shop = generator.permutation(np.repeat(list(sizes), list(sizes.values())))
    frame = pd.DataFrame(generator.normal(size=(len(shop), 2)), columns=list("ab"))
    slope = pd.Series(shop).map(dict(zip(sizes, range(-1, 9), strict=False)))
    return frame.assign(
        shop=shop,
        colour=generator.choice(["red", "blue"], len(shop)),
        customer=generator.integers(12, size=len(shop)),
        y=slope * (frame.a + 10) + frame.b,
    )
