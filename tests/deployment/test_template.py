"""What moto drops, asserted on the translated template."""

import json
import re
import subprocess

import pytest

from sgc.config.settings import RunSettings
from sgc.detached.master.serving import BucketUnreachableError
from sgc.detached.records import LEASE_SECONDS
from sgc.estimates import detached_master
from sgc.estimates.workload import MEMORY_MB, SCRATCH_MB
from tests.support.cloud import resolved


@pytest.fixture(scope="module")
def template():
    return resolved()


def of_type(template, kind):
    return {name: each for name, each in template["Resources"].items() if each["Type"] == f"AWS::{kind}"}


def test_the_function_has_its_layer_mount_and_scratch_space(template):
    worker = template["Resources"]["Worker"]
    properties = worker["Properties"]
    (layer,) = of_type(template, "Lambda::LayerVersion")
    assert (properties["Runtime"], properties["Layers"]) == ({"Ref": "Runtime"}, [{"Ref": layer}])
    assert properties["FileSystemConfigs"][0]["LocalMountPath"] == properties["Environment"]["Variables"]["SGC_MOUNT"]
    assert all(f"${{{name}}}" in json.dumps(properties) for name in of_type(template, "EFS::MountTarget"))
    assert template["Parameters"]["ScratchSize"]["Default"] == SCRATCH_MB
    assert RunSettings().call_timeout < properties["Timeout"] == 900


def test_without_efs_nothing_names_the_vpc():
    resources = resolved(efs=False)["Resources"]
    worker = resources["Worker"]["Properties"]
    assert worker["VpcConfig"] == {"SubnetIds": [], "SecurityGroupIds": []}
    assert "FileSystemConfigs" not in worker
    assert worker["Environment"]["Variables"]["SGC_MOUNT"] == ""
    absent = resolved()["Resources"].keys() - resources.keys()
    assert {"Vpc", "FileSystem", "Master"} <= absent
    assert [name for name in absent if re.search(rf'(Ref": "|GetAtt": \["|\$\{{){name}\b', json.dumps(resources))] == []


def test_the_master_function_is_as_the_estimates_assume(template):
    function = template["Resources"]["MasterFunction"]["Properties"]
    assert template["Parameters"]["MasterMemorySize"]["Default"] == detached_master.MEMORY_MB <= 3008
    assert function["EphemeralStorage"]["Size"] == detached_master.SCRATCH_MB
    assert function["Timeout"] == detached_master.TIMEOUT_SECONDS
    assert "VpcConfig" not in function

    states = json.loads(template["Resources"]["MasterLoop"]["Properties"]["DefinitionString"]["Fn::Sub"])["States"]
    assert states["Drive"]["TimeoutSeconds"] > function["Timeout"]
    assert states["LetTheLeaseExpire"]["Seconds"] > LEASE_SECONDS
    assert BucketUnreachableError.__name__ in states["NoteFailure"]["Retry"][0]["ErrorEquals"]


def test_no_expiry_reaches_a_detached_run(template):
    rules = template["Resources"]["Bucket"]["Properties"]["LifecycleConfiguration"]["Rules"]
    assert not any("detached/".startswith(rule.get("Prefix", "")) for rule in rules if "ExpirationInDays" in rule)


def test_an_update_raises_the_scratch_space_that_the_first_release_gave(template):
    condition, *sizes = template["Resources"]["Worker"]["Properties"]["EphemeralStorage"]["Size"]["Fn::If"]
    assert template["Conditions"][condition] == {"Fn::Equals": [{"Ref": "ScratchSize"}, "1024"]}
    assert sizes == [SCRATCH_MB, {"Ref": "ScratchSize"}]


def test_it_suits_a_new_account(template):
    assert template["Parameters"]["MemorySize"]["Default"] == MEMORY_MB <= 3008
    assert "ReservedConcurrentExecutions" not in template["Resources"]["Worker"]["Properties"]


def test_nothing_is_billed_by_the_hour_unless_asked_for(template):
    assert template["Parameters"]["CreateMaster"]["Default"] == "false"
    for kind in ("EC2::Instance", "EC2::NatGateway", "EC2::EIP", "EC2::InternetGateway"):
        assert all(each["Condition"] == "WithMaster" for each in of_type(template, kind).values())
    assert [each["Properties"]["VpcEndpointType"] for each in of_type(template, "EC2::VPCEndpoint").values()] == [
        "Gateway"
    ]
    assert template["Resources"]["FileSystem"]["Properties"]["ThroughputMode"] == "elastic"


def test_data_is_private_encrypted_and_expires(template):
    bucket = template["Resources"]["Bucket"]["Properties"]
    groups = of_type(template, "EC2::SecurityGroup").values()
    assert list(bucket["PublicAccessBlockConfiguration"].values()) == [True] * 4
    assert bucket["BucketEncryption"]
    assert template["Resources"]["FileSystem"]["Properties"]["Encrypted"]
    assert {rule.get("Prefix") for rule in bucket["LifecycleConfiguration"]["Rules"]} >= {"runs/", "data/", "code/"}
    (ingress,) = (rule for group in groups for rule in group["Properties"].get("SecurityGroupIngress", ()))
    assert ingress["FromPort"] == 2049
    assert ingress["ToPort"] == 2049
    assert "CidrIp" not in ingress


def test_the_masters_image_is_not_looked_up_again_by_an_update(template):
    assert "{{resolve" not in json.dumps(template)
    assert not any("SSM" in each["Type"] for each in template["Parameters"].values())
    assert template["Resources"]["Master"]["Properties"]["LaunchTemplate"]["Version"] == "1"


@pytest.mark.parametrize(
    ("dnf_failures", "mount_failures", "status"), [(2, 2, "SUCCESS"), (99, 0, "FAILURE"), (0, 99, "FAILURE")]
)
def test_the_masters_boot_retries_and_reports(template, tmp_path, dnf_failures, mount_failures, status):
    """The script runs here, with its paths moved and its commands stood in for."""
    master = template["Resources"]["Master"]
    script = re.sub(r"\$\{[^}]*\}", "x", master["Properties"]["UserData"]["Fn::Base64"]["Fn::Sub"])
    script = re.sub(r" /(etc|mnt|var)/", rf" {tmp_path}/\1/", script)
    (tmp_path / "etc/profile.d").mkdir(parents=True)
    stand_ins = f"""
        sleep() {{ :; }}; aws() {{ echo "$@"; }}; dnf_left={dnf_failures}; mount_left={mount_failures}
        dnf() {{ (( dnf_left-- <= 0 )); }}; mount() {{ (( mount_left-- <= 0 )); }}
    """
    said = subprocess.run(["bash", "-c", stand_ins + script], capture_output=True, text=True).stdout
    assert re.fullmatch(rf"cloudformation signal-resource .* --logical-resource-id Master .* --status {status}\n", said)
    assert master["CreationPolicy"]["ResourceSignal"]
    if status == "SUCCESS":
        shell = subprocess.run(
            ["bash", "-c", ". etc/profile.d/sgc.sh; echo $SGC_MOUNT"], capture_output=True, text=True
        )
        assert shell.stdout.strip() == ""
        assert "not mounted" in shell.stderr
