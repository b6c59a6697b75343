"""What a new account, an idle stack and a company's network do to a first run."""

import json
import os
import runpy
import socket
import time

import pytest
from aiohttp import web
from botocore.exceptions import ClientError

import sgc
from sgc.detached.stack_runs import StackRuns
from sgc.fleets.aws import invoker, stack_config
from sgc.machine import this_python
from tests.support.cloud import translated
from tests.support.detached import any_record
from tests.support.project import ROOT
from tests.support.wheels import use_only_the_index, write_wheel

DENIAL = "User is not authorized to perform this, with an explicit deny in a service control policy"


def test_the_state_machine_waits_minutes_for_an_inactive_master():
    text = translated()["Resources"]["MasterLoop"]["Properties"]["DefinitionString"]["Fn::Sub"]
    for state in (each for each in json.loads(text)["States"].values() if each["Type"] == "Task"):
        for error in ("Lambda.ResourceNotReadyException", "Lambda.ResourceConflictException"):
            rule = next(each for each in state["Retry"] if {error, "States.ALL"}.intersection(each["ErrorEquals"]))
            assert (
                sum(rule["IntervalSeconds"] * rule["BackoffRate"] ** each for each in range(rule["MaxAttempts"])) > 600
            )


def test_workers_get_only_reading_rights_and_only_to_named_buckets():
    resources = translated()["Resources"]
    policy = resources["ReadBucketsPolicy"]
    (statement,) = policy["Properties"]["PolicyDocument"]["Statement"]
    assert (policy["Condition"], statement["Action"]) == ("ReadsBuckets", ["s3:GetObject", "s3:ListBucket"])
    through_the_vpc = resources["S3Endpoint"]["Properties"]["PolicyDocument"]["Statement"][1]["Fn::If"][1]
    assert statement["Resource"] == through_the_vpc["Resource"] == {"Fn::Split": [",", {"Ref": "ReadBucketArns"}]}


@pytest.mark.slow
def test_an_execution_that_is_not_known_yet_is_asked_for_again(cloud):
    runs = StackRuns.connect(None)
    record = runs.records.create(any_record(name="young", launched_at=time.time()))
    try:
        assert runs.checked(record).state == "running"
        assert runs.checked(record.model_copy(update={"launched_at": time.time() - 100})).state == "failed"
    finally:
        runs.records.delete(record)


def test_each_connection_sends_keep_alives(endpoint, monkeypatch):
    options = []
    make = invoker._socket_that_keeps_alive

    def watched(address):
        made = make(address)
        idle = made.getsockopt(socket.IPPROTO_TCP, getattr(socket, "TCP_KEEPIDLE", None) or socket.TCP_KEEPALIVE)
        options.append((bool(made.getsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE)), idle < 240))
        return made

    monkeypatch.setattr(invoker, "_socket_that_keeps_alive", watched)
    sgc.map(abs, [1], **endpoint.settings)
    assert options == [(True, True)] * len(endpoint.connections)


def test_an_organisation_s_denial_names_the_region(endpoint, monkeypatch):
    headers = {"x-amzn-ErrorType": "AccessDeniedException"}
    endpoint.fault = lambda request: web.json_response({"Message": DENIAL}, status=403, headers=headers)
    with pytest.raises(sgc.RunError, match="may not allow the region us-east-1"):
        sgc.map(abs, [1], **endpoint.settings)

    def deny(*arguments):
        raise ClientError({"Error": {"Code": "AccessDenied", "Message": DENIAL}}, "DescribeStacks")

    monkeypatch.setattr("botocore.client.BaseClient._make_api_call", deny)
    with pytest.raises(sgc.RunError, match="may not allow the region eu-north-1"):
        stack_config.describe(stack_config.resolve(None, "eu-north-1").session(), "sgc")


@pytest.mark.slow
def test_the_layer_takes_torchvision_s_cpu_build_and_keeps_no_path_of_the_host(tmp_path, monkeypatch):
    use_only_the_index(monkeypatch, tmp_path / "index")
    write_wheel("index", "timm", "1.0", requires=["torchvision"])
    for version in ("0.28.0", "0.28.0+cpu", "0.29.0"):
        write_wheel("index", "torchvision", version)
    build = runpy.run_path(str(ROOT / "layers/pytorch/build.py"))
    pip = build["Pip"](tmp_path / "pip", this_python())
    options = build["options_for_cpu_builds"](pip, tmp_path / "cpu")

    def built(name):
        assert "torchvision-0.28.0+cpu-py3-none-any.whl" in pip.install(tmp_path / name / "packages", "timm", *options)
        build["compile_bytecode"](tmp_path / name / "packages", this_python())
        build["write_archive"](tmp_path / name / "packages", tmp_path / name / "archive")
        return (tmp_path / name / "archive").read_bytes()

    assert built("first") == built("second")
    assert os.listdir("first/packages/timm/__pycache__")
