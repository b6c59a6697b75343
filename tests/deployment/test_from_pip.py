"""`sgc deploy` from an installed package, in an empty folder, with the real `sam build`. pip gets no network."""

import json
import os
import shutil
import subprocess
import sys
import sysconfig
import time
import zipfile
from contextlib import closing
from pathlib import Path

import pytest

from sgc.cli.main import main
from tests.support import emulator
from tests.support.detached import Stack
from tests.support.endpoint import Endpoint
from tests.support.master_function import MasterFunction
from tests.support.project import ROOT, need_tool

pytestmark = [pytest.mark.slow, pytest.mark.timeout(1200)]

SAM = ROOT / ".tools/sam/bin/sam"
WHEELS = ROOT / ".tools/wheels"
ONLY_BUILDS = """#!/bin/sh
# `sam deploy` cannot create a function in moto.
test "$1" = deploy || exec {sam} "$@"
"""
MODEL = """import torch
import added

def Net():
    return torch.nn.Sequential(torch.nn.Flatten(), torch.nn.Linear(784, added.CLASSES))
"""


@pytest.fixture(autouse=True)
def _offline(monkeypatch, tmp_path):
    need_tool(emulator.READY and WHEELS.is_dir() and (ROOT / ".git").exists(), f"{emulator.REMEDY}, in a clone")
    (tmp_path / "metadata.json").write_text(json.dumps({"lastVersionCheck": time.time()}))
    variables = {"PIP_NO_INDEX": "1", "PIP_FIND_LINKS": WHEELS, "PIP_DISABLE_PIP_VERSION_CHECK": "1"}
    variables |= {"SAM_CLI_TELEMETRY": "0", "__SAM_CLI_APP_DIR": tmp_path}  # SAM then looks for no update.
    for name, value in variables.items():
        monkeypatch.setenv(name, str(value))


def make_wheel(name, files):
    path = Path(f"{name}-1.0-py3-none-any.whl").absolute()
    about = {
        "METADATA": f"Metadata-Version: 2.1\nName: {name}\nVersion: 1.0\n",
        "WHEEL": "Wheel-Version: 1.0\nRoot-Is-Purelib: true\nTag: py3-none-any\n",
        "RECORD": "".join(f"{file},,\n" for file in files),
    }
    with zipfile.ZipFile(path, "w") as wheel:
        for file, content in (files | {f"{name}-1.0.dist-info/{key}": text for key, text in about.items()}).items():
            wheel.writestr(file, content)
    return path


def install(source, *others):
    """Return a new environment's `sgc`. It borrows the dependencies of this one, but not the clone."""
    subprocess.run([sys.executable, "-m", "venv", "venv"], check=True)
    Path(next(Path("venv/lib").glob("*/site-packages")), "borrowed.pth").write_text(sysconfig.get_path("purelib"))
    options = ["--quiet", "--no-deps", "--no-build-isolation", "--ignore-installed"]
    subprocess.run(["venv/bin/python", "-m", "pip", "install", *options, source, *others], check=True)
    return Path("venv/bin/sgc").absolute()


def project_as(form):
    """Return the working tree as a wheel, or as a git repository's URL."""
    names = subprocess.check_output(["git", "ls-files", "-co", "--exclude-standard"], cwd=ROOT, text=True).splitlines()
    for name in (name for name in names if (ROOT / name).exists() and not name.startswith("tests/")):
        Path("project", name).parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(ROOT / name, Path("project", name))
    if form == "wheel":  # This builds the wheel from a source archive, as a release does.
        subprocess.run([sys.executable, "-m", "build", "--no-isolation", "project"], check=True, capture_output=True)
        return next(Path("project/dist").glob("*.whl")).absolute()
    author = ["-c", "user.name=test", "-c", "user.email=test@example.com"]
    for arguments in (["init", "-q"], ["add", "-A"], [*author, "commit", "-qm", "All"]):
        subprocess.run(["git", *arguments], cwd="project", check=True)
    return f"git+{Path('project').absolute().as_uri()}"


def test_a_package_that_does_not_fit_is_refused_before_any_upload(cloud, monkeypatch, capfd):
    heavy = make_wheel("heavy", {"heavy/noise.bin": os.urandom(270 * 10**6)})
    Path("sam").write_text(f'#!/bin/sh\necho "$1" >> told\nexec {SAM} "$@"\n')
    Path("sam").chmod(0o755)
    monkeypatch.setenv("SGC_SAM", "./sam")
    monkeypatch.setenv("SGC_LAYER_PYTHON", "{}.{}".format(*sys.version_info))
    assert main(["deploy", "--with", str(heavy)]) == 1
    assert "Lambda allows 262,144,000" in "".join(capfd.readouterr())
    assert Path("told").read_text() == "build\n"
    heavy.unlink()


@pytest.mark.parametrize(("form", "flags"), [("wheel", ["--no-efs"]), ("git", [])])
def test_what_an_installed_package_builds_trains_in_the_emulator(cloud, monkeypatch, tmp_path, form, flags):

    added = make_wheel("added", {"added/__init__.py": "CLASSES = 10\n"})
    program = install(project_as(form), added)
    shutil.rmtree("project")
    Path("tools").mkdir()
    Path("tools/sam").write_text(ONLY_BUILDS.format(sam=SAM))
    Path("tools/sam").chmod(0o755)
    monkeypatch.setenv("PATH", f"{tmp_path / 'tools'}:{os.environ['PATH']}")
    monkeypatch.setenv("SGC_LAYER_PYTHON", "{}.{}".format(*sys.version_info))  # The emulator runs this Python.
    monkeypatch.delenv("PYTHONPATH", raising=False)
    Path("empty").mkdir()
    monkeypatch.chdir("empty")

    def sgc(*arguments):
        done = subprocess.run([program, *map(str, arguments)], capture_output=True, text=True)
        assert done.returncode == 0, done.stdout[-2000:] + done.stderr[-2000:]
        return done.stdout

    assert "later commands use it" in sgc("deploy", "--with", added, *flags)
    assert list(Path().iterdir()) == []
    build = Path(os.environ["XDG_CACHE_HOME"], "sgc/sgc-us-east-1/build")
    subprocess.run([SAM, "validate", "--lint", "--template-file", build / "template.yaml"], check=True)
    sgc("examples")
    assert Path("examples/table/accounts.csv").read_bytes() == (ROOT / "examples/table/accounts.csv").read_bytes()

    Path("net.py").write_text(MODEL)
    environment = {"AWS_ENDPOINT_URL": cloud.url, "SGC_STORE": cloud.outputs["Store"]}
    with (
        closing(emulator.Emulator(tmp_path / "disks/worker", build=build, **environment)) as worker,
        Endpoint([worker]) as endpoint,
        MasterFunction(cloud, endpoint.url, tmp_path / "disks/master", emulated=build) as function,
    ):
        monkeypatch.setenv("AWS_ENDPOINT_URL_LAMBDA", endpoint.url)
        stack = Stack(cloud, endpoint, function)
        sizes = ["--models", 1, "--workers", 1, "--steps", 100, "--batch-size", 64, "--scheme", "solo"]
        sgc("train", "--detach", "--model", "net.py:Net", "--out", "runs/digits", *sizes)
        stack.wait_for_end("digits")
    sgc("pull", "digits")
    assert json.loads(sgc("show", "digits", "--json"))["models"][0]["accuracy"] > 0.8
    for folder in (tmp_path / "disks", build):
        shutil.rmtree(folder)
