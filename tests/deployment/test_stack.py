"""The stack in moto: finding it, training on it within its policies, and emptying it."""

import itertools
import json
from contextlib import closing
from pathlib import Path

import pytest

import sgc
from sgc.cli.main import main
from sgc.config.settings import RunSettings
from sgc.fleets.local.processes import WorkerProcess
from sgc.fleets.opening import find_deployment
from sgc_worker.storage.factory import open_store
from tests.support import policies, talkative
from tests.support.cloud import translated
from tests.support.endpoint import Endpoint
from tests.support.training import small_run
from tests.support.workbench import Workbench
from tests.support.workers import Sandbox

pytestmark = pytest.mark.slow


def test_auto_finds_the_stack_by_its_outputs(cloud):
    found, why = find_deployment(RunSettings())
    assert (found.function, found.store) == (cloud.outputs["FunctionName"], cloud.outputs["Store"])
    assert why == "because the stack sgc exists"


@pytest.mark.usefixtures("cloud")
def test_auto_says_why_it_stays_local(monkeypatch):
    Path("samconfig.toml").write_text('[default.deploy.parameters]\nstack_name = "other"\n')
    assert find_deployment(RunSettings()) == (
        None,
        "because there is no stack 'other' in us-east-1; `sgc deploy` creates it",
    )
    monkeypatch.delenv("AWS_ACCESS_KEY_ID")
    assert "no AWS credentials" in find_deployment(RunSettings())[1]


def test_a_failed_look_up_is_not_taken_for_no_stack(endpoint, monkeypatch):
    monkeypatch.setenv("AWS_ENDPOINT_URL", endpoint.url)  # It knows nothing of CloudFormation.
    found, why = find_deployment(RunSettings())
    assert found is None
    assert "failed, so it may well exist" in why
    assert "no stack" not in why
    with pytest.raises(sgc.RunError, match="may well exist"):
        find_deployment(RunSettings(fleet="lambda"))


@pytest.mark.usefixtures("cloud")
def test_doctor_names_a_missing_stack_and_missing_credentials(monkeypatch, capsys):
    assert main(["doctor", "--stack", "absent"]) == 1
    assert "`sgc deploy` creates it" in capsys.readouterr().out
    monkeypatch.delenv("AWS_ACCESS_KEY_ID")
    assert main(["doctor"]) == 1
    assert "aws configure" in capsys.readouterr().out


def test_every_call_is_allowed_by_its_policy(cloud, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setenv("AWS_ACCESS_KEY_ID", "worker")
        worker = WorkerProcess(cloud.outputs["Store"])
    with Endpoint([worker]) as endpoint:
        monkeypatch.setenv("AWS_ENDPOINT_URL_LAMBDA", endpoint.url)
        tables = [{"model": "mlp", "args": {"hidden": 2100}}, {"model": "mlp", "data": small_run()["data"]}]
        tables.append({key: small_run()[key] for key in ("model", "data")})
        sizes = {"workers": 6, "jobs": 6, "batch_size": 8}
        run = sgc.train(quiet=True, model=tables, scheme="hedged:shards=1,copies=2", **sizes)
        assert {"stored", "done"} <= set(endpoint.statuses)
        assert (run.fleet, main(["doctor"])) == ("lambda", 0)
        assert sgc.resume(run.out, quiet=True, decode="fleet", jobs=9).decode == "fleet"
        assert sgc.resume(run.out, quiet=True, scheme="solo:steps=1", jobs=12).jobs == 12
    worker.close()
    calls = policies.requests_to(cloud, endpoint)
    assert policies.refused(calls) == []
    assert not policies.allows(policies.policies()["worker"], "s3:PutObject", "code/model.py")

    unused = policies.actions_of(policies.policies()["test"]) - {action for who, action, _ in calls if who == "test"}
    only_detached = {"states:StartExecution", "states:DescribeExecution"}
    on_efs = {"elasticfilesystem:ClientMount", "elasticfilesystem:ClientWrite"}
    assert unused == {*only_detached, *on_efs, "s3:AbortMultipartUpload"}
    assert ("worker", "s3:PutObject") in {call[:2] for call in calls}


def test_every_custom_metric_on_the_dashboard_is_emitted(cloud, monkeypatch, capfd):
    from sgc.fleets.local.worker_main import invoke
    from sgc_worker import handler

    class InProcess:
        invoke = staticmethod(lambda payload: invoke(payload))

    monkeypatch.setenv("SGC_STORE", cloud.outputs["Store"])
    monkeypatch.setattr(handler._dispatcher.result(), "cold", True)
    with Endpoint([InProcess]) as endpoint:
        monkeypatch.setenv("AWS_ENDPOINT_URL_LAMBDA", endpoint.url)
        faults = itertools.cycle([None] * 9 + ["server"])
        endpoint.fault = lambda request: next(faults)
        sgc.train(quiet=True, **small_run(fleet="lambda", scheme="gc:s=2"))
        sgc.train(quiet=True, **small_run(fleet="lambda", scheme="solo", validation=0.2))
    bench = Workbench(open_store(cloud.outputs["Store"]), 4, model="mlp")
    bench.run_store.put_task_list(1, [])
    invoke(bench.request([(0, 4, 1.0)], step=1))

    logged = [json.loads(line) for line in capfd.readouterr().out.splitlines() if line.startswith('{"_aws"')]
    emitted = {
        (group["Namespace"], metric["Name"], *group["Dimensions"][0])
        for line in logged
        for group in line["_aws"]["CloudWatchMetrics"]
        for metric in group["Metrics"]
    }
    for metric in cloud.client("cloudwatch").list_metrics(Namespace="SGC")["Metrics"]:
        assert [each["Value"] for each in metric["Dimensions"]] == [cloud.outputs["FunctionName"]]
        emitted.add(("SGC", metric["MetricName"], metric["Dimensions"][0]["Name"]))
    body = json.loads(translated()["Resources"]["Dashboard"]["Properties"]["DashboardBody"]["Fn::Sub"][0])
    shown = {tuple(metric[:3]) for widget in body["widgets"] for metric in widget["properties"].get("metrics", ())}
    assert {metric for metric in shown if not metric[0].startswith("AWS/")} == emitted


def test_the_dashboard_gets_a_runs_figures(cloud, monkeypatch):
    from sgc.fleets.aws.cloudwatch import MetricPublisher

    latest = {}
    monkeypatch.setattr(MetricPublisher, "set", lambda _, name, value: latest.update({name: value}))
    with closing(Sandbox(cloud.outputs["Store"], AWS_ENDPOINT_URL=cloud.url)) as worker, Endpoint([worker]) as endpoint:
        monkeypatch.setenv("AWS_ENDPOINT_URL_LAMBDA", endpoint.url)
        models = {"model": f"{talkative.__file__}:Talks", "args": {"how": ["fails", "silent"]}, "models": 2, "jobs": 16}
        run = sgc.train(quiet=True, **small_run(fleet="lambda", scheme="solo", validation=0.2, workers=1, **models))
    assert latest == {"BestScore": run.models[1].accuracy, "ModelsDone": 2, "RunDollars": run.cost_usd}


def test_a_stack_without_efs_is_created_and_found(cloud):
    outputs = cloud.deploy("plain", UseEfs="false", Packages="timm einops", MasterMemorySize="2048")
    found, _ = find_deployment(RunSettings(stack="plain"))
    assert not found.in_vpc
    assert found.packages == ("timm", "einops")
    assert found.master_memory_mb == 2048
    assert found.state_machine == outputs["StateMachineArn"]
    resources = cloud.client("cloudformation").describe_stack_resources(StackName="plain")["StackResources"]
    assert {each["ResourceType"].split("::")[1] for each in resources if "ResourceType" in each}.isdisjoint(
        {"EC2", "EFS"}
    )
