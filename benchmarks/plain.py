"""This program trains on the built-in digits in plain PyTorch, as a user would write it.

python -m benchmarks.plain RUNNER MODEL MODELS STEPS BATCH_SIZE, where RUNNER is loop, joblib or ray.
"""

import os
import socket
import sys
import tempfile


def prepare(name, batch_size):
    """Return a function that takes steps, and one that gives the validation accuracy."""
    import torch
    from torch.nn.functional import cross_entropy

    from sgc.data.readers import load_dataset
    from sgc_worker.models import MODELS

    data = load_dataset("digits")
    (x, y), (test_x, test_y) = (
        (torch.tensor(each.inputs) / 255, torch.tensor(each.targets).long()) for each in data.parts
    )
    model = MODELS[name]()
    optimizer = torch.optim.Adam(model.parameters(), 0.003)

    def take_steps(count):
        for rows in torch.randint(len(x), (count, batch_size)):
            optimizer.zero_grad()
            cross_entropy(model(x[rows]), y[rows]).backward()
            optimizer.step()

    return take_steps, lambda: (model(test_x).argmax(1) == test_y).float().mean().item()


def train(name, steps, batch_size):
    take_steps, accuracy = prepare(name, batch_size)
    take_steps(steps)
    return accuracy()


def with_joblib(models, *job):
    import joblib

    return joblib.Parallel(n_jobs=-1)(joblib.delayed(train)(*job) for _ in range(models))


def has_only_loopback():
    return [name for _, name in socket.if_nameindex()] == ["lo"]


def with_ray(models, *job):
    if not has_only_loopback():
        sys.exit("Ray asks the clouds' metadata addresses whatever its settings; run it in an empty network namespace")
    os.environ |= {"RAY_USAGE_STATS_ENABLED": "0", "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0"}
    import ray
    from ray import tune

    ray.init(address="local", include_dashboard=False, _node_ip_address="127.0.0.1", log_to_driver=False)
    with tempfile.TemporaryDirectory() as folder:
        results = tune.Tuner(
            lambda _: {"accuracy": train(*job)},
            tune_config=tune.TuneConfig(num_samples=models, reuse_actors=True),
            run_config=tune.RunConfig(storage_path=folder, verbose=0),
        ).fit()
        return [result.metrics["accuracy"] for result in results]


if __name__ == "__main__":
    runner, name = sys.argv[1:3]
    models, steps, batch_size = map(int, sys.argv[3:])
    runners = {"joblib": with_joblib, "ray": with_ray, "loop": lambda count, *job: [train(*job) for _ in range(count)]}
    print(max(runners[runner](models, name, steps, batch_size)))
