"""This benchmark times a step of the local fleet against a plain loop on the same two cores."""

import os
import statistics
import time

import torch
from torch.nn.functional import cross_entropy

from benchmarks.common import show, time_a_job
from sgc.data.readers import load_dataset
from sgc_worker.models import cnn

BATCH_SIZE = 1024
JOBS = 48


def plain_loop():
    torch.set_num_threads(2)
    data = load_dataset("digits").train
    model = cnn()
    readings = []
    inputs = torch.tensor(data.inputs) / 255
    targets = torch.tensor(data.targets).long()
    optimizer = torch.optim.Adam(model.parameters(), 0.003)
    for _ in range(JOBS):
        started = time.perf_counter()
        rows = torch.randperm(len(inputs))[:BATCH_SIZE]
        optimizer.zero_grad()
        cross_entropy(model(inputs[rows]), targets[rows]).backward()
        optimizer.step()
        readings.append(time.perf_counter() - started)
    return statistics.median(readings[4:])


if hasattr(os, "sched_setaffinity"):
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:2])
baseline = plain_loop()
for models in (1, 4):
    settings = {"fleet": "local", "scheme": "uncoded", "workers": 2, "batch_size": BATCH_SIZE, "jobs": JOBS}
    ours = time_a_job(time.perf_counter, 4, models=models, **settings)
    show(f"Local fleet, one step, {models} model(s) / a plain loop", ours, baseline, 1.25)
