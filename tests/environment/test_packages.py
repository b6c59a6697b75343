"""The workers get what the code imports. Their processes have none of these tests' packages."""

import importlib
import json
import os
import re
import shutil
import sys
from pathlib import Path

import pytest

import sgc
from sgc.environment import wheels
from sgc.estimates.cost.prices import Prices
from sgc.fleets.aws.lambda_fleet import LambdaFleet
from sgc_worker.usercode import importer
from tests.support.training import small_run
from tests.support.wheels import LINUX, files_of, use_only_the_index, write_files, write_wheel

NAMES = ("alpha", "beta", "gamma", "torchvision", "mine")


@pytest.fixture(autouse=True)
def _own_site(tmp_path, monkeypatch):
    (tmp_path / "site-packages").mkdir()
    monkeypatch.syspath_prepend(tmp_path / "site-packages")
    use_only_the_index(monkeypatch, tmp_path / "index")
    yield
    for name in NAMES:
        sys.modules.pop(name, None)


def install(name, version, on_index=LINUX, **options):
    """Here it is a build for a Mac, as on many users' machines."""
    write_files("site-packages", files_of(name, version, tag="cp311-cp311-macosx_14_0_arm64", **options))
    importlib.invalidate_caches()
    if on_index:
        write_wheel("index", name, version, on_index, **options)


def version_of_alpha(_):
    import alpha

    return alpha.VERSION


def versions(names):
    import importlib.metadata

    found = {each.name: each.version for each in importlib.metadata.distributions()}
    return [found.get(name) for name in names]


@pytest.fixture
def run(endpoint):
    return lambda function, item=0, **settings: sgc.map(function, [item], workers=1, **endpoint.settings, **settings)[0]


def test_workers_get_this_machine_s_versions_and_linux_s_dependencies(run, capsys):
    requires = [
        "beta[fast]>=1",
        "appnope; sys_platform == 'darwin'",
        "nvidia-nccl-cu12; platform_system == 'Linux'",
        "torch>=2",
        "numpy",
        "unwanted; extra == 'all'",
    ]
    install("alpha", "1.0", source="import beta", requires=requires)
    install("beta", "1.1", requires=["gamma<3; extra == 'fast' and sys_platform == 'linux'"])
    for name, version in (("alpha", "2.0"), ("beta", "2.0"), ("gamma", "2.0"), ("gamma", "3.0")):
        write_wheel("index", name, version)

    assert run(lambda names: version_of_alpha(0) and versions(names), NAMES[:3]) == ["1.0", "1.1", "2.0"]
    assert "Workers get 3 packages" in capsys.readouterr().err


def test_an_installed_extra_goes_along_if_the_code_has_its_name(run):
    install("alpha", "1.5", requires=["beta; extra == 'parquet'", "gamma; extra == 'test'", "mine; extra == 'parquet'"])
    install("beta", "1.0")
    install("gamma", "1.0")
    with Path("site-packages/alpha-1.5.dist-info/METADATA").open("a") as file:
        file.write("Provides-Extra: parquet\nProvides-Extra: test\n")

    def look(names):
        return version_of_alpha(0) and versions(names)

    assert run(look, ["beta", "gamma"]) == [None, None]
    assert run(lambda names: look(names[:2]), ["beta", "gamma", "read_parquet", "test"]) == ["1.0", None]


def test_a_second_run_calls_no_pip_and_uploads_nothing(run, endpoint, monkeypatch, capsys):
    install("alpha", "1.2")
    run(version_of_alpha)
    stored = {path: path.stat().st_mtime_ns for path in endpoint.store.glob("code/*.blob")}
    monkeypatch.setattr(wheels, "_download", lambda *arguments: pytest.fail("pip was called"))
    assert run(version_of_alpha) == "1.2"
    assert {path: path.stat().st_mtime_ns for path in endpoint.store.glob("code/*.blob")} == stored
    assert "Nothing needs uploading" in capsys.readouterr().err


def test_a_warm_worker_keeps_no_package_of_an_earlier_run(run):
    write_wheel("index", "gamma", "1.0")
    assert run(versions, ["gamma"], packages=["gamma"]) == ["1.0"]
    assert run(versions, ["gamma"]) == [None]


def test_packages_come_from_requirements_files_and_wheels(run):
    install("alpha", "1.0")
    write_wheel("index", "alpha", "3.0")
    write_wheel("other-index", "beta", "2.0")
    wheel = write_wheel("built", "gamma", "0.1")
    Path("more.txt").write_text("--find-links other-index\nbeta==2.0 \\\n  --hash=sha256:00  # pinned\n")
    Path("requirements.txt").write_text("\ufeff# ours\r\nalpha>=2\r\n-r more.txt\r\npywin32; os_name == 'nt'\r\n")
    assert run(versions, NAMES[:3], packages=["requirements.txt", wheel]) == ["3.0", "2.0", "0.1"]


def test_torchvision_is_the_cpu_build_for_the_layer_s_torch(run):
    install("alpha", "1.0", requires=["torchvision"])
    install("torchvision", "0.29.1", requires=["torch==2.14.1"])
    write_wheel("index", "torchvision", "0.28.0", requires=["torch==2.13.0"])
    write_wheel("index", "torchvision", "0.28.0+cpu", requires=["torch==2.13.0"])
    assert run(versions, ["torchvision"], packages=["alpha"]) == ["0.28.0+cpu"]


def test_a_pure_package_without_a_wheel_goes_as_it_is_installed(run):
    write_files("site-packages", files_of("alpha", "0.3"))
    assert run(version_of_alpha) == "0.3"


def test_an_editable_package_goes_as_source_without_its_secrets(run, monkeypatch):
    install("beta", "1.0")
    files = files_of("alpha", "0.0", source="import beta", requires=["beta"])
    write_files("project", {"alpha/__init__.py": files.pop("alpha/__init__.py"), "alpha/token.json": "secret"})
    origin = {"url": "https://user:password@host/alpha", "dir_info": {"editable": True}}
    write_files("site-packages", files | {"alpha-0.0.dist-info/direct_url.json": json.dumps(origin)})
    monkeypatch.syspath_prepend("project")

    def look(_):
        import alpha

        return alpha.beta.VERSION, sorted(path.name for path in Path(alpha.__file__).parents[1].glob("alpha*/*.*"))

    assert run(look) == ("1.0", ["__init__.py"])
    assert run(look, packages=["alpha"]) == ("1.0", ["__init__.py", "token.json"])


def test_a_local_module_that_a_function_imports_goes_along(run, monkeypatch):
    install("alpha", "1.4")
    Path("mine.py").write_text("import alpha\n")
    monkeypatch.syspath_prepend(os.getcwd())

    def look(_):
        import mine

        return mine.alpha.VERSION

    assert run(look) == "1.4"


@pytest.mark.parametrize(
    ("options", "settings", "message"),
    [
        ({"on_index": "cp311-cp311-macosx_14_0_arm64"}, {}, "no wheel of alpha==1.0 for Python .* x86_64 Linux"),
        ({"requires": ["numpy<2"]}, {}, r"alpha needs numpy<2, and the workers' layer has 2\..*install a release"),
        ({"source": "raise OSError('libX.so: cannot open')"}, {}, r"cannot import alpha \(OSError: libX.so"),
        ({}, {"packages": ["torch==1.0"]}, "needs torch==1.0"),
        ({}, {"packages": ["no such!"]}, "no package of an index"),
        ({}, {"packages": ["--upgrade"]}, "no package of an index"),
        ({}, {"packages": ["missing.txt"]}, "no file"),
    ],
)
def test_a_package_that_cannot_work_is_named_before_the_fleet_starts(run, endpoint, options, settings, message):
    install("alpha", "1.0", **options)
    with pytest.raises(sgc.SgcError, match=message):
        run(version_of_alpha, **settings)
    assert {request["action"] for request in endpoint.requests} <= {"ping", "try"}
    assert not list(Path().glob("runs/*/config.json"))


def test_too_little_disk_is_named_with_the_size_that_would_do(run, monkeypatch):
    install("alpha", "1.0")
    facts = LambdaFleet.worker_facts
    monkeypatch.setattr(LambdaFleet, "worker_facts", lambda self: facts(self)._replace(room_bytes=10**6))
    with pytest.raises(sgc.InputError, match=r"a worker's disk has 1 MB: 1 package .*ScratchSize=\d+"):
        run(version_of_alpha)


NETWORK = """
import alpha
from torch import nn


def build():
    return nn.Sequential(nn.Linear(6, 3), alpha.Scale())


def plot():
    import gamma
"""
SCALE = "import torch\nclass Scale(torch.nn.Module):\n    def forward(self, x):\n        return x * float(VERSION)\n"


@pytest.mark.slow
@pytest.mark.parametrize("scheme", ["solo", "gc:s=1"])
def test_a_model_trains_with_its_package_and_then_with_another_version(endpoint, scheme, capsys):
    Path("network.py").write_text(NETWORK)
    install("gamma", "1.0", on_index=None)
    for version in ("2.0", "3.0"):
        for path in Path("site-packages").glob("alpha*"):
            shutil.rmtree(path)
        install("alpha", version, source=SCALE)
        sys.modules.pop("alpha", None)
        importer.forget_files()
        settings = small_run(model="network.py:build", scheme=scheme, workers=2, jobs=4) | endpoint.settings
        assert sgc.train(**settings, verify=True).max_gradient_error < 1e-5
        assert "surely needs, because pip finds no wheel of gamma" in capsys.readouterr().err


def test_the_estimate_counts_the_longer_cold_start(endpoint, monkeypatch, capsys):
    def estimate(seconds):
        monkeypatch.setattr(LambdaFleet, "try_environment", lambda self, size: seconds)
        sgc.train(**small_run(scheme="solo", workers=2, models=2, jobs=2) | endpoint.settings, packages=["gamma"])
        return float(re.search(r"Estimate.*?\$([\d.]+)", capsys.readouterr().err)[1])

    write_wheel("index", "gamma", "1.0")
    two_workers_usd = 2 * 2 * 200 * Prices().lambda_gb_second
    assert two_workers_usd < estimate(200) - estimate(0) < 2 * two_workers_usd
