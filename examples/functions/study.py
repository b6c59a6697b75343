"""An Optuna study whose trials run side by side: python examples/functions/study.py"""

import optuna
import torch
from torch import nn

import sgc

points = torch.randn(1024, 2, generator=torch.Generator().manual_seed(0))
quadrants = 2 * (points[:, 0] > 0) + (points[:, 1] > 0)


def objective(trial):
    width = trial.suggest_int("width", 4, 64, log=True)
    model = nn.Sequential(nn.Linear(2, width), nn.ReLU(), nn.Linear(width, 4))
    optimizer = torch.optim.Adam(model.parameters(), lr=trial.suggest_float("lr", 1e-4, 1, log=True))
    for epoch in range(10):
        for rows in torch.randperm(768).split(128):
            optimizer.zero_grad()
            nn.functional.cross_entropy(model(points[rows]), quadrants[rows]).backward()
            optimizer.step()
        accuracy = (model(points[768:]).argmax(1) == quadrants[768:]).float().mean().item()
        trial.report(accuracy, epoch)
        if trial.should_prune():
            raise optuna.TrialPruned
    return accuracy


if __name__ == "__main__":
    study = optuna.create_study(direction="maximize")
    sgc.optimize(study, objective, n_trials=32, wave=8)  # In place of study.optimize(objective, n_trials=32).
    print(f"{study.best_params} reach an accuracy of {study.best_value:.3f}")
