"""This program trains small networks in plain PyTorch.

python -m benchmarks.small_networks RUNNER DATA MODELS STEPS, where RUNNER is `loops` or `vmap`.
Both runners share the models out over one process for each core.
"""

import sys

INPUTS = 24
CLASSES = 3
BATCH_SIZE = 64
LEARNING_RATE = 0.003
_VALIDATION_SHARE = 0.1


def network():
    from torch import nn

    return nn.Sequential(nn.Linear(INPUTS, 48), nn.ReLU(), nn.Linear(48, 48), nn.ReLU(), nn.Linear(48, CLASSES))


def _load(path):
    """Return the training inputs and targets, and those for validation."""
    import numpy as np
    import torch

    inputs, targets = (torch.from_numpy(np.load(path)[name]) for name in "xy")
    cut = int(len(inputs) * _VALIDATION_SHARE)
    return inputs[cut:], targets[cut:], inputs[:cut], targets[:cut]


def train_one(path, steps):
    import torch
    from torch.nn.functional import cross_entropy

    inputs, targets, test_inputs, test_targets = _load(path)
    model = network()
    optimizer = torch.optim.Adam(model.parameters(), LEARNING_RATE)
    for rows in torch.randint(len(inputs), (steps, BATCH_SIZE)):
        optimizer.zero_grad()
        cross_entropy(model(inputs[rows]), targets[rows]).backward()
        optimizer.step()
    return (model(test_inputs).argmax(1) == test_targets).float().mean().item()


def train_stacked(path, steps, count):
    """Train `count` networks in one pass, with `torch.func` and one optimizer."""
    import torch
    from torch.nn.functional import cross_entropy

    inputs, targets, test_inputs, test_targets = _load(path)
    models = [network() for _ in range(count)]
    parameters, _ = torch.func.stack_module_state(models)
    forward = torch.vmap(lambda own, batch: torch.func.functional_call(models[0], own, batch))
    optimizer = torch.optim.Adam(parameters.values(), LEARNING_RATE)
    for _ in range(steps):
        rows = torch.randint(len(inputs), (count, BATCH_SIZE))
        optimizer.zero_grad()
        loss = cross_entropy(forward(parameters, inputs[rows]).flatten(0, 1), targets[rows].flatten())
        (loss * count).backward()
        optimizer.step()
    guesses = forward(parameters, test_inputs.expand(count, -1, -1)).argmax(2)
    return (guesses == test_targets).float().mean(1).max().item()


def main(runner, path, models, steps):
    import joblib

    cores = joblib.cpu_count()
    if runner == "loops":
        jobs = [joblib.delayed(train_one)(path, steps) for _ in range(models)]
    else:
        shares = [len(range(core, models, cores)) for core in range(min(cores, models))]
        jobs = [joblib.delayed(train_stacked)(path, steps, count) for count in shares]
    print(max(joblib.Parallel(n_jobs=cores)(jobs)))


if __name__ == "__main__":
    main(sys.argv[1], sys.argv[2], int(sys.argv[3]), int(sys.argv[4]))
