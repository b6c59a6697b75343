"""This benchmark trains a model for each of 500 segments: with `--by`, and with plain loops under joblib.

Both sides read the same file, train the built-in `mlp` on nine tenths of each segment, score it and save it.
Arguments give the number of steps, and then the rows of a segment.
"""

import sys
import tempfile
from pathlib import Path

import joblib
import numpy as np
import pandas as pd
import torch
from safetensors.torch import save_file

from sgc_worker.models import mlp

SEGMENTS = 500
FEATURES = 8
BATCH_SIZE = 32


def write_table(path, rows):
    generator = np.random.default_rng(0)
    shop = generator.permutation(np.arange(SEGMENTS * rows) % SEGMENTS)
    inputs = generator.normal(size=(len(shop), FEATURES))
    target = (inputs * generator.normal(size=(SEGMENTS, FEATURES))[shop]).sum(1)
    pd.DataFrame(inputs).add_prefix("x").assign(shop=shop, y=target).round(4).to_csv(path, index=False)


def plain_loop(values, steps, path):
    torch.set_num_threads(1)
    values = torch.from_numpy(values).float()
    values = (values - values.mean(0)) / values.std(0)
    validation, train = values.tensor_split([len(values) // 10])
    inputs, targets = train[:, :-1].contiguous(), train[:, -1:].contiguous()
    model = mlp(shape=[FEATURES], outputs=1)
    optimizer = torch.optim.Adam(model.parameters(), 0.003)
    for rows in torch.randint(len(train), (steps, BATCH_SIZE)):
        optimizer.zero_grad()
        torch.nn.functional.mse_loss(model(inputs[rows]), targets[rows]).backward()
        optimizer.step()
    save_file(model.state_dict(), path)
    with torch.no_grad():
        return torch.nn.functional.mse_loss(model(validation[:, :-1]), validation[:, -1:]).item()


def plain(table, steps):
    segments = pd.read_csv(table).groupby("shop")
    joblib.Parallel(-1)(
        joblib.delayed(plain_loop)(rows.drop(columns="shop").to_numpy(), steps, f"{table}.{shop}")
        for shop, rows in segments
    )


def main(steps, *sizes):
    from benchmarks.common import show, whole_process  # The baseline must not pay for this import.

    seconds = []
    for rows in sizes:
        with tempfile.TemporaryDirectory() as folder:
            table = Path(folder, "shops.csv")
            write_table(table, rows)
            flags = ("--data", table, "--target", "y", "--by", "shop", "--steps", steps, "--batch-size", BATCH_SIZE)
            seconds.append(whole_process("sgc", "train", *flags, "--fleet", "local", "--out", Path(folder, "run")))
            if rows == sizes[0]:
                baseline = whole_process("benchmarks.by_segment", "plain", table, steps)
                show(f"{SEGMENTS} segments of {rows} rows, {steps} steps / joblib", seconds[0], baseline, 0.5, "s")
            else:
                show(f"{rows} rows in each / {sizes[0]} rows", seconds[-1], seconds[0], rows / sizes[0], "s")


if __name__ == "__main__":
    if sys.argv[1:2] == ["plain"]:
        plain(sys.argv[2], int(sys.argv[3]))
    else:
        main(*map(int, sys.argv[1:] or (1000, 200, 2000)))
