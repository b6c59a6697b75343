"""`sgc deploy` and `sgc destroy`. SAM is stood in for, since it cannot create a function in moto."""

import copy
import io
import json
import os
import runpy
import shutil
import subprocess
import sys
import types
from pathlib import Path

import boto3
import pytest
from moto.cloudformation.models import cloudformation_backends
from moto.core import DEFAULT_ACCOUNT_ID

from sgc import machine
from sgc.cli.main import main
from sgc.config.settings import RunSettings
from sgc.deploying.sam import Sam
from sgc.detached.bucket import Bucket
from sgc.detached.records import Records
from sgc.errors import RunError
from sgc.fleets.aws import stack_config
from sgc.fleets.opening import find_deployment
from sgc_worker.storage.factory import open_store
from tests.support.detached import any_record
from tests.support.project import ROOT, need_tool

REGIONS = ("us-east-1", "eu-west-1")
STAND_IN = """#!{python}
import json, os, sys
variables = {{name: value for name, value in os.environ.items() if name.startswith("SGC_LAYER")}}
print(json.dumps({{"arguments": sys.argv[1:], "variables": variables}}), file=open("{folder}/told", "a"))
sys.exit(os.path.exists("{folder}/broken"))
"""

pytestmark = pytest.mark.slow


@pytest.fixture(autouse=True)
def _apart_from_the_make_that_runs_the_tests(monkeypatch):
    for name in ("MAKEFLAGS", "ARGS", "PYTHON"):
        monkeypatch.delenv(name, raising=False)


@pytest.fixture(scope="module")
def twins(_cloud):
    return {region: _cloud.deploy("twin", region) for region in REGIONS}


@pytest.fixture
def sam(cloud, twins, monkeypatch, tmp_path):
    """Returns what SAM has been told since the last look: each command's flags, and the layer's variables."""
    Path("config").write_text("[profile work]\nregion = us-east-1\naws_access_key_id = a\naws_secret_access_key = b\n")
    Path("tools").mkdir()
    Path("tools/sam").write_text(STAND_IN.format(python=sys.executable, folder=tmp_path))
    Path("tools/sam").chmod(0o755)
    monkeypatch.setenv("PATH", f"{tmp_path / 'tools'}:{os.environ['PATH']}")
    for name in ("AWS_DEFAULT_REGION", "AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY"):
        monkeypatch.delenv(name)
    for name, value in {"CONFIG_FILE": tmp_path / "config", "PROFILE": "work", "REGION": "eu-west-1"}.items():
        monkeypatch.setenv(f"AWS_{name}", str(value))

    def told():
        log = tmp_path / "told"
        calls = list(map(json.loads, log.read_text().splitlines())) if log.exists() else []
        log.write_text("")
        return {call["arguments"][0]: " ".join(call["arguments"][1:]) + " " for call in calls} | {
            name: value for call in calls for name, value in call["variables"].items()
        }

    return told


@pytest.fixture
def run(sam, capsys, monkeypatch):
    """Runs a command, and gives its exit code, its output and what SAM was told."""

    def run(*arguments, answer="twin\n"):
        monkeypatch.setattr(sys, "stdin", io.StringIO(answer))
        code = main(arguments)
        return code, "".join(capsys.readouterr()), sam()

    return run


def filled(twins):
    return [region for region, outputs in twins.items() if open_store(outputs["Store"]).exists("data/kept.npy")]


def fill(twins):
    for outputs in twins.values():
        open_store(outputs["Store"]).write("data/kept.npy", b"")


def stand_in_stack(cloud, name, resource="Queue", description="sgc", **parameters):
    body = {
        "Description": description,
        "Parameters": {key: {"Type": "String"} for key in parameters},
        "Resources": {resource: {"Type": "AWS::SQS::Queue", "Properties": {"QueueName": name}}},
    }
    given = [{"ParameterKey": key, "ParameterValue": value} for key, value in parameters.items()]
    cloud.client("cloudformation", "eu-west-1").create_stack(
        StackName=name, TemplateBody=json.dumps(body), Parameters=given
    )


def test_the_make_targets_need_no_torch_and_name_the_stack_that_training_finds(sam, twins):
    need_tool((ROOT / ".tools/sam").is_dir() and shutil.which("make"), "it needs make, and `make test-layer` first")
    for name in ("Makefile", "master", "functions", ".tools"):
        Path(name).symlink_to(ROOT / name)
    Path("samconfig.toml").write_text('[default.global.parameters]\nstack_name = "twin"\n')

    def make(*arguments):
        done = subprocess.run(["make", "SAM=tools/sam", *arguments], input="twin\n", capture_output=True, text=True)
        assert done.returncode == 0, done.stderr[-800:]
        return done.stdout

    fill(twins)
    make("deploy", "ARGS=--parameter-overrides MemorySize=3008")
    told = sam()
    assert all("--region eu-west-1 --profile work " in told[command] for command in ("build", "deploy"))
    assert "--stack-name twin " in told["deploy"]
    assert "MemorySize=3008 " in told["deploy"]
    found, _ = find_deployment(RunSettings())
    assert (found.region, found.store) == ("eu-west-1", twins["eu-west-1"]["Store"])
    assert "'twin' in eu-west-1" in make("destroy")
    assert "--stack-name twin --no-prompts" in sam()["delete"]
    assert filled(twins) == ["us-east-1"]
    assert not Path(".venv").exists()


def test_the_stack_is_remembered_in_any_folder_until_it_is_destroyed(run, twins, monkeypatch):
    monkeypatch.setenv("AWS_ACCESS_KEY_ID", "test")
    monkeypatch.setenv("AWS_SECRET_ACCESS_KEY", "test")
    code, _, told = run("deploy", "--stack-name", "twin", "--region=us-east-1")
    assert code == 0, "keys in the environment outrank its profile"
    assert "--profile" not in told["deploy"], "keys in the environment outrank its profile"
    assert all(flag in told["deploy"] for flag in ("--region us-east-1 ", "CAPABILITY_IAM", "--resolve-s3"))
    Path("other").mkdir()
    monkeypatch.chdir("other")
    assert find_deployment(RunSettings())[0].store == twins["us-east-1"]["Store"]
    assert "--stack-name twin " in run("deploy")[2]["deploy"]

    Path("samconfig.toml").write_text('[default.global.parameters]\nstack_name = "project"\n')
    assert "no stack 'project' in eu-west-1" in find_deployment(RunSettings())[1]
    Path("samconfig.toml").unlink()
    assert "--region us-east-1 " in run("destroy")[2]["delete"]
    assert "no stack 'sgc' in eu-west-1" in find_deployment(RunSettings())[1]


def test_a_region_from_the_environment_outranks_only_the_profiles(run, monkeypatch):
    run("deploy", "--stack", "twin")
    monkeypatch.delenv("AWS_REGION")
    assert find_deployment(RunSettings())[0].region == "eu-west-1"
    monkeypatch.setenv("AWS_REGION", "us-east-1")
    assert find_deployment(RunSettings())[0].region == "us-east-1"


def test_the_layer_is_built_for_the_runtime_that_the_stack_will_have(run, cloud, monkeypatch):
    def built_for(*arguments):
        told = run("deploy", "--stack", *arguments)[2]
        assert f'Runtime="python{told["SGC_LAYER_PYTHON"]}"' in told["deploy"]
        return told["SGC_LAYER_PYTHON"]

    for ours, expected in (((3, 11, 0), "3.13"), ((3, 14, 0), "3.14")):
        with monkeypatch.context() as patch:
            patch.setattr(machine, "sys", types.SimpleNamespace(version_info=ours))
            assert built_for("new") == expected
    stand_in_stack(cloud, "kept", Runtime="python3.12")
    assert built_for("kept", "--parameter-overrides", "MemorySize=3008") == "3.12"
    assert built_for("kept", "--runtime", "python3.14") == "3.14"
    Path("samconfig.toml").write_text('[default.deploy.parameters]\nparameter_overrides = "Runtime=\\"python3.14\\""\n')
    assert built_for("kept") == "3.14"
    assert built_for("kept", "--parameter-overrides=Runtime=python3.13") == "3.13"


def test_added_packages_are_kept_for_the_next_deployment(run, cloud):
    def packages(*arguments):
        told = run("deploy", *arguments)[2]
        assert f'Packages="{told["SGC_LAYER_PACKAGES"]}"' in told["deploy"]
        return told["SGC_LAYER_PACKAGES"]

    assert (
        packages("--stack", "fresh", "--with", "timm", "--with", "scikit_learn >= 1.5, <2")
        == "timm scikit_learn>=1.5,<2"
    )
    assert packages("--with", "Scikit-Learn==1.7") == packages() == "timm Scikit-Learn==1.7"
    assert packages("--without", "scikit-learn") == "timm"
    stand_in_stack(cloud, "shared", Packages="einops")  # Another machine has deployed it.
    assert packages("--stack", "shared", "--with", "timm") == "einops timm"


def test_a_failed_build_uploads_nothing_and_keeps_nothing(run):
    Path("broken").touch()
    code, output, told = run("deploy", "--with", "tensorflow")
    assert code == 1
    assert "nothing was uploaded" in output
    assert "deploy" not in told
    Path("broken").unlink()
    assert run("deploy")[2]["SGC_LAYER_PACKAGES"] == ""


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["--with", "timm einops"], "one name for each --with"),
        (["--with", 'x" UseEfs="false'], "is no package"),
        (["--with=--index-url=http://127.0.0.1:9"], "is no package"),
        (["--with", "absent.whl"], "is no wheel"),
        (["--without", "timm"], "it has no added packages"),
        (["--stack", "my_stack"], "cannot name a stack"),
        (["--parameter-overrides", "Runtime=python3.11"], "use python3.12"),
        (["--no-efs", "--parameter-overrides", "CreateMaster=true"], "leaves no VPC"),
    ],
)
def test_bad_flags_are_refused_before_sam_runs(run, arguments, words):
    code, output, told = run("deploy", *arguments)
    assert code == 2
    assert words in output
    assert told == {}


def test_efs_stays_as_it_is_unless_a_flag_changes_it(run):
    assert 'UseEfs="false"' in run("deploy", "--no-efs")[2]["deploy"]
    assert "UseEfs" not in run("deploy")[2]["deploy"]


def test_a_missing_sam_is_named(run, monkeypatch):
    monkeypatch.setenv("SGC_SAM", "absent")
    code, output, _ = run("deploy")
    assert code == 2
    assert "pip install aws-sam-cli" in output


def test_another_projects_stack_is_neither_changed_nor_deleted(run, cloud):
    stand_in_stack(cloud, "shop", description="A shop")
    Path("samconfig.toml").write_text('[default.global.parameters]\nstack_name = "shop"\n')
    for command in ("deploy", "destroy"):
        code, output, told = run(command, answer="shop\n")
        assert code == 2
        assert "was not made by sgc" in output
        assert told == {}


@pytest.mark.parametrize("answer", ["y\n", ""])
def test_nothing_is_deleted_without_the_stacks_name(run, twins, answer):
    fill(twins)
    code, _, told = run("destroy", "--stack", "twin", answer=answer)
    assert (code, told, filled(twins)) == (2, {}, list(REGIONS))


def test_destroy_names_the_runs_that_nobody_has_pulled_before_it_asks(run, twins):
    records = Records(Bucket(twins["eu-west-1"]["Store"], None))
    states = {
        "live": ("running", "no"),
        "done": ("finished", "no"),
        "part": ("finished", "best"),
        "safe": ("finished", "all"),
    }
    for name, (state, pulled) in states.items():
        records.create(any_record(name=name, state=state, pulled=pulled))
    before_the_question = run("destroy", "--stack", "twin", answer="")[1].partition("Type the stack's name")[0]
    assert [name for name in states if f"  {name}: " in before_the_question] == ["live", "done", "part"]
    Bucket(twins["eu-west-1"]["Store"], None).clear("detached/")


def test_destroying_can_be_repeated_after_it_half_failed(run, cloud):
    bucket = cloud.deploy("half", "eu-west-1")["Store"].removeprefix("s3://")
    Path("broken").touch()
    assert "run `sgc destroy` again" in run("destroy", "--stack", "half", answer="half\n")[1]
    cloud.client("s3").delete_bucket(Bucket=bucket)
    Path("broken").unlink()
    code, _, told = run("destroy", "--stack", "half", answer="half\n")
    assert (code, list(told)) == (0, ["delete"])
    code, output, told = run("destroy", "--stack", "gone")
    assert code == 0
    assert told == {}
    assert "There is no stack" in output


def test_a_stack_with_a_master_is_changed_only_after_a_question(run, cloud):
    stand_in_stack(cloud, "mastered", resource="Master")
    assert "--confirm-changeset" in run("deploy", "--stack", "mastered")[2]["deploy"]


@pytest.mark.parametrize(
    ("machine", "words"),
    [
        (((3, 14), "Linux", "aarch64", "2.28"), None),
        (((3, 11), "Darwin", "arm64", "14.0"), None),
        (((3, 15), "Linux", "x86_64", "2.39"), "3.11 to 3.14"),
        (((3, 12), "Darwin", "arm64", "13.6.1"), "macOS 14"),
        (((3, 12), "Darwin", "x86_64", "15.1"), "Intel"),
        (((3, 12), "Linux", "x86_64", ""), "glibc"),
    ],
)
def test_a_machine_that_cannot_install_torch_is_told_why(machine, words):
    found = runpy.run_path(str(ROOT / "scripts/machine.py"))["problem"](*machine)
    assert words in found if words else found is None


def test_the_makefile_passes_over_a_python_that_is_too_new(tmp_path):
    need_tool(shutil.which("make"), "it needs make")
    for name, version in (("python3", (3, 15, 0)), ("python3.13", (3, 13, 0))):
        Path(name).write_text(f'#!/bin/sh\nexec {sys.executable} -c "import sys; sys.version_info = {version}; $2"\n')
        Path(name).chmod(0o755)
    command = ["make", "-sf", ROOT / "Makefile", "--eval", "which: ; @echo $(PYTHON)", "which"]
    environment = os.environ | {"PATH": f"{tmp_path}:{os.environ['PATH']}"}
    assert subprocess.check_output(command, env=environment, text=True).strip() == "python3.13"


def test_readable_buckets_are_kept_and_can_be_removed(run, cloud):
    code, said, told = run("deploy", "--stack", "reads", "--read-bucket", "s3://mine/")
    assert 'ReadBucketArns="arn:aws:s3:::mine,arn:aws:s3:::mine/*"' in told["deploy"]
    assert (code, "their own region" in said) == (0, True)
    stand_in_stack(cloud, "reads", ReadBucketArns="arn:aws:s3:::mine,arn:aws:s3:::mine/*")
    told = run("deploy", "--stack", "reads", "--read-bucket", "other", "--no-read-bucket", "mine")[2]
    assert 'ReadBucketArns="arn:aws:s3:::other,arn:aws:s3:::other/*"' in told["deploy"]
    assert run("deploy", "--stack", "reads", "--read-bucket", "*")[::2] == (2, {})


def test_the_layer_is_built_by_our_own_python(run):
    python = run("deploy", "--stack", "fresh")[2]["SGC_LAYER_HOST_PYTHON"]
    recipe = ["make", "-n", "-C", ROOT / "layers/pytorch", "build-PyTorchLayer"]
    printed = subprocess.check_output(recipe, env=os.environ | {"SGC_LAYER_HOST_PYTHON": python}, text=True)
    assert f'"{sys.executable}" build.py' in printed


def roll_back(cloud, name, reason):
    """moto never fails to create a stack, so this gives one the status and the events of a failure."""
    stand_in_stack(cloud, name)
    stacks = cloudformation_backends[DEFAULT_ACCOUNT_ID]["eu-west-1"].stacks.values()
    (stack,) = (each for each in stacks if each.name == name)
    stack.status = "ROLLBACK_COMPLETE"
    for resource, text in (("Worker", reason), ("Vpc", "Resource creation cancelled")):
        event = copy.copy(stack.events[-1])
        vars(event).update(logical_resource_id=resource, resource_status="CREATE_FAILED", resource_status_reason=text)
        stack.events.append(event)
    return stack


SMALL_ACCOUNT = "'MemorySize' value failed to satisfy constraint: Member must have value less than or equal to 512"


def test_a_stack_whose_first_deployment_failed_is_explained_and_made_anew(run, cloud):
    roll_back(cloud, "failed", SMALL_ACCOUNT)
    code, said, told = run("deploy", "--stack", "failed")
    assert (code, "--stack-name failed" in told["deploy"]) == (0, True)
    assert "could not make Worker ('MemorySize'" in said
    assert stack_config.describe(boto3.Session(region_name="eu-west-1"), "failed") is None


@pytest.mark.parametrize(
    ("reason", "remedy"),
    [
        (SMALL_ACCOUNT, "allows a function 512 MB, so ask AWS Support"),
        (SMALL_ACCOUNT.replace("512", "2048"), "MemorySize=2048 MasterMemorySize=2048"),
        ("not authorized, with an explicit deny in a service control policy", "may not allow the region eu-west-1"),
    ],
)
def test_a_failed_deployment_shows_its_cause(run, cloud, monkeypatch, reason, remedy):
    name = f"fails-{len(reason)}"

    def fail(self, command, *arguments, **keywords):
        if command == "deploy":
            roll_back(cloud, name, reason)
            raise RunError("`sam deploy` failed")

    monkeypatch.setattr(Sam, "run", fail)
    code, said, _ = run("deploy", "--stack", name)
    assert (code, remedy in said) == (1, True), said
