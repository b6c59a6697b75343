"""Three pieces of work that need real packages. The emulator's tests and the benchmark of cold starts share them."""

from pathlib import Path

import numpy as np

MINI_LM = "sentence-transformers/all-MiniLM-L6-v2"
HEADS = f'''
import torch
from transformers import AutoModel


class Head(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.encoder = AutoModel.from_pretrained("{MINI_LM}").requires_grad_(False)
        self.head = torch.nn.Linear(384, 2)

    def forward(self, tokens):
        return self.head(self.encoder.eval()(tokens.long()).last_hidden_state.mean(1))
'''


def boosting(trial):
    import lightgbm
    from sklearn import datasets, model_selection

    leaves = trial.suggest_int("leaves", 2, 16)
    model = lightgbm.LGBMClassifier(num_leaves=leaves, n_estimators=10, n_jobs=1, verbose=-1)
    rows = datasets.load_breast_cancer(return_X_y=True)
    libraries = [line.split()[-1] for line in Path("/proc/self/maps").read_text().splitlines() if "libgomp.so" in line]
    trial.set_user_attr("openmp", libraries[0])
    return model_selection.cross_val_score(model, *rows, cv=2, scoring="neg_log_loss").mean()


def mean_by_city(part):
    import pandas

    return pandas.read_parquet(f"sales/part-{part}.parquet").groupby("city")["amount"].mean().to_dict()


def put_sales(bucket):
    import pandas

    for part in range(4):
        amounts = np.random.default_rng(part).normal(size=1000)
        frame = pandas.DataFrame({"city": ["Oslo", "Lima"] * 500, "amount": amounts})
        bucket.put(f"sales/part-{part}.parquet", frame.to_parquet())
    return [f"{bucket.url}/sales"]


def sweep_of_heads(count):
    Path("heads.py").write_text(HEADS)
    tokens = np.random.default_rng(0).integers(1000, 1010, (48, 4))
    np.savez("tokens.npz", x=tokens, y=(tokens[:, 0] > 1004).astype(int))
    rates = [round(0.001 * 1.4**power, 5) for power in range(count)]
    return {"model": "heads.py:Head", "data": "tokens.npz", "lr": rates, "steps": 3, "batch_size": 8, "scheme": "solo"}
