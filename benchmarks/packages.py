"""This benchmark runs three pieces of work with real packages in AWS's emulator, each twice on a new worker.

It measures what the environment adds to a cold start, and what a second run spends on deciding to upload nothing.
It downloads wheels and one model.
"""

import os
import sys
import tempfile
import time
from contextlib import chdir, closing
from pathlib import Path
from unittest import mock

import optuna

import sgc
from benchmarks.common import show
from sgc.engine import driver
from sgc.environment import packages
from sgc.fleets.aws.lambda_fleet import LambdaFleet
from tests.support import emulator, real_packages
from tests.support.cloud import Cloud, OwnBucket
from tests.support.endpoint import Endpoint

ON_LAMBDA = {"fleet": "lambda", "workers": 1, "quiet": True}


def measure(title, work, cloud, store):
    supplies = []
    trying = []
    supply, try_environment = driver.supply, LambdaFleet.try_environment

    def timed_supply(*arguments, **keywords):
        packages._distributions_by_module.cache_clear()  # A second run is usually a new process.
        began_at = time.perf_counter()
        found = supply(*arguments, **keywords)
        supplies.append((found, time.perf_counter() - began_at - trying[-1]))
        return found

    def timed_try(*arguments):
        began_at = time.perf_counter()
        seconds = try_environment(*arguments)
        trying.append(time.perf_counter() - began_at)
        return seconds

    with (
        tempfile.TemporaryDirectory() as folder,
        closing(emulator.Emulator(Path(folder), SGC_STORE=store)) as worker,
        Endpoint([worker]) as endpoint,
        mock.patch.dict(os.environ, AWS_ENDPOINT_URL_LAMBDA=endpoint.url),
        mock.patch.object(driver, "supply", timed_supply),
        mock.patch.object(LambdaFleet, "try_environment", timed_try),
    ):
        work()
        bare_seconds = endpoint.running[0]
        cloud.calls.clear()
        work()
    uploads = sum(action == "s3:PutObject" and key.endswith(".blob") for _, action, key in cloud.calls)
    (found, _), (_, deciding) = supplies
    print(
        f"{title}: {found.download_bytes / 1e6:.0f} MB, {found.disk_bytes / 1e6:.0f} MB unpacked; cold start "
        f"{bare_seconds:.1f} s + {found.seconds:.1f} s; the second run uploads {uploads} files"
    )
    show("  Its time to decide that / the target", deciding, 2, 1, "s")


if not emulator.READY:
    print(f"packages: skipped, since {emulator.REMEDY}")
    sys.exit()
optuna.logging.set_verbosity(optuna.logging.ERROR)
with Cloud() as cloud, tempfile.TemporaryDirectory() as scratch, chdir(scratch):
    os.environ["AWS_ENDPOINT_URL"] = cloud.url
    store = cloud.deploy("sgc")["Store"]
    sales = real_packages.put_sales(OwnBucket(cloud, "sales"))
    works = {
        "scikit-learn, LightGBM and Optuna": lambda: sgc.optimize(
            optuna.create_study(), real_packages.boosting, 1, **ON_LAMBDA
        ),
        "pandas and Arrow": lambda: sgc.map(real_packages.mean_by_city, [0], files=sales, **ON_LAMBDA),
        "transformers and MiniLM": lambda: sgc.train(**real_packages.sweep_of_heads(2), **ON_LAMBDA),
    }
    for title, work in works.items():
        measure(title, work, cloud, store)
